package stock

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"sort"
)

// spill is a temporary file with a store's records, sorted into the pieces of its tree.
//
// A read by key takes about twenty times as long as a record of a scan, and a tree's nodes lie all
// over the source. So one scan sorts them, and each piece is then walked in memory. It is only a
// cache: a record that is not here is read by key.
type spill struct {
	file    *os.File
	size    int64
	buckets []bucket
}

// bucket holds the records of one piece.
type bucket struct {
	// The last chunk in the file. Each ends with the extent of the one before it.
	last    extent
	pending []byte
	bytes   int
}

type extent struct{ offset, length int64 }

const extentLen = 16

// sortRecords scans the store, from its oldest nodes on. Pruning has left few of those that are not in
// the tree, so the scan ends before the recent garbage of a node that keeps many versions.
func sortRecords(ctx context.Context, t tree, root *node, pieces []*piece, dir string, limits limits, scanned func(int64)) (*spill, error) {
	file, err := os.CreateTemp(dir, "records-")
	if err != nil {
		return nil, err
	}
	s := &spill{file: file, buckets: make([]bucket, len(pieces))}
	chunkBytes := max(limits.minChunkBytes, limits.pendingBytes/len(pieces))
	// Half as much again as the tree has nodes.
	budget, count := 3*root.size, int64(0)
	var n node
	visit := func(key, value []byte) bool {
		budget -= 1 + int64(len(value)/limits.spilledRecordBytes)
		if count++; count%4096 == 0 {
			scanned(4096)
			err = ctx.Err()
		}
		if id, ok := parseNodeKey(key); ok && err == nil && len(value) < limits.spilledRecordBytes && n.decode(id, value) {
			position := sort.Search(len(pieces)-1, func(i int) bool { return bytes.Compare(n.key, pieces[i+1].firstKey) < 0 })
			b := &s.buckets[position]
			if n.version <= pieces[position].root.version && b.bytes+len(b.pending) < limits.bucketBytes {
				if b.pending = appendRecord(b.pending, key, value); len(b.pending) >= chunkBytes {
					err = s.flush(b)
				}
			}
		}
		return budget > 0 && err == nil
	}
	err = os.Remove(file.Name())
	for _, keys := range [][2][]byte{
		{{legacyNodePrefix}, {legacyNodePrefix + 1}},
		{{nodePrefix}, nodeID{version: root.version + 1}.appendKey(nil)},
	} {
		if budget > 0 && err == nil {
			scanErr := t.scan(keys[0], keys[1], visit)
			err = errors.Join(err, scanErr)
		}
	}
	for i := range s.buckets {
		if b := &s.buckets[i]; err == nil && len(b.pending) > 0 {
			err = s.flush(b)
		}
		s.buckets[i].pending = nil
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return s, nil
}

func (s *spill) flush(b *bucket) error {
	b.bytes += len(b.pending)
	chunk := binary.LittleEndian.AppendUint64(b.pending, uint64(b.last.offset))
	chunk = binary.LittleEndian.AppendUint64(chunk, uint64(b.last.length))
	b.last, b.pending = extent{s.size, int64(len(chunk))}, chunk[:0]
	s.size += b.last.length
	_, err := s.file.Write(chunk)
	return err
}

// load returns the records of a piece.
func (s *spill) load(position int) (*records, error) {
	b := s.buckets[position]
	data, end := make([]byte, b.bytes), int64(b.bytes)
	for chunk := b.last; end > 0; {
		length := chunk.length - extentLen
		if length <= 0 || length > end {
			return nil, errors.New("a temporary file of the import is damaged")
		}
		var before [extentLen]byte
		_, err := s.file.ReadAt(data[end-length:end], chunk.offset)
		if err == nil {
			_, err = s.file.ReadAt(before[:], chunk.offset+length)
		}
		if err != nil {
			return nil, err
		}
		end -= length
		chunk = extent{int64(binary.LittleEndian.Uint64(before[:])), int64(binary.LittleEndian.Uint64(before[8:]))}
	}
	return indexRecords(data), nil
}
