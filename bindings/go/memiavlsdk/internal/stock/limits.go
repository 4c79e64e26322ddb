package stock

import "runtime"

// limits bound the memory and the work of an import. Tests shrink them.
type limits struct {
	// Stores that are written at once.
	stores int
	// Pieces, or versions, that are read at once. More than the cores, to keep a disk busy.
	readers int
	// The most leaves of a piece.
	pieceKeys int64
	// A reader hands on its nodes in parts of this size, and is at most so many parts ahead.
	partBytes, partsAhead int
	// A record of this size or more is read by key, which takes no longer than copying it twice.
	spilledRecordBytes int
	// The records of one piece, with its garbage.
	bucketBytes int
	// The records that wait to be spilled, of all pieces of a store, and at least of each.
	pendingBytes, minChunkBytes int
	// Behind a fault, so many branches must be sound before a height is imported as a whole.
	auditedBranches int64
	// The most single heights of an import. Each is written as a whole, and takes that much disk.
	singleHeights int
}

func defaultLimits() limits {
	cores := runtime.GOMAXPROCS(0)
	return limits{
		stores:             min(cores, 4),
		readers:            min(max(8, 2*cores), 32),
		pieceKeys:          32 << 10,
		partBytes:          256 << 10,
		partsAhead:         32,
		spilledRecordBytes: 1 << 10,
		bucketBytes:        32 << 20,
		pendingBytes:       16 << 20,
		minChunkBytes:      4 << 10,
		auditedBranches:    50_000,
		singleHeights:      100,
	}
}
