package memiavl

// #include "memiavl.h"
import "C"

import "slices"

func (r Range) lend() C.MemiavlRange {
	return C.MemiavlRange{start: lend(r.Start), end: lend(r.End), reverse: C.bool(r.Reverse)}
}

// copyBatch copies the first count of the borrowed pairs, or as many of them as fit a batch.
func copyBatch(borrowed []C.MemiavlPair, count int) batch {
	// Go may later map its own heap where these point.
	defer clear(borrowed[:count])
	fitting, size := 0, 0
	for ; fitting < count && size < maxBatchBytes; fitting++ {
		size += int(borrowed[fitting].key.len + borrowed[fitting].value.len)
	}
	data := make([]byte, 0, size)
	keep := func(bytes C.MemiavlBytes) []byte {
		start := len(data)
		data = append(data, borrow(bytes)...)
		return slices.Clip(data[start:])
	}
	pairs := make([]pair, fitting)
	for i := range pairs {
		pairs[i] = pair{keep(borrowed[i].key), keep(borrowed[i].value)}
	}
	return batch{pairs, fitting == count && count < len(borrowed)}
}
