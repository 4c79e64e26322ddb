package memiavl

import (
	"math"
	"unsafe"
)

// Batch collects writes in order, for [Fork.Write] to pass to the library in one call.
// The zero value is empty. It is not safe for concurrent use.
type Batch struct {
	changes []change
	data    []byte
	store   string
	err     error
}

// Set sets key to value; a nil value is an empty one. The root changes even if the value does not.
func (b *Batch) Set(store string, key, value []byte) { b.add(store, key, value, false) }

// Remove removes key, if it is present.
func (b *Batch) Remove(store string, key []byte) { b.add(store, key, nil, true) }

// Len returns the number of writes.
func (b *Batch) Len() int { return len(b.changes) }

// Size returns about how many bytes the writes take.
func (b *Batch) Size() int { return len(b.data) + len(b.changes)*int(unsafe.Sizeof(change{})) }

// Reset empties the batch, and keeps its memory for reuse.
func (b *Batch) Reset() { *b = Batch{changes: b.changes[:0], data: b.data[:0]} }

func (b *Batch) add(store string, key, value []byte, remove bool) {
	// The library would take these for the store of the write before, or for shorter ones.
	if store == "" || max(len(store), len(key), len(value)) > math.MaxInt32 {
		b.err = &libraryError{ErrInvalid, "a write names no store, or is 2 GiB or longer"}
		return
	}
	storeLen := 0
	if store != b.store {
		storeLen, b.store, b.data = len(store), store, append(b.data, store...)
	}
	b.changes = append(b.changes, newChange(storeLen, len(key), len(value), remove))
	b.data = append(append(b.data, key...), value...)
}
