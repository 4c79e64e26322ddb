package branch

import (
	"hash/maphash"
	"sync/atomic"
	"unsafe"
)

// entry is a read or a write. What it says never changes, so branches and goroutines can share it.
type entry[V any] struct {
	// Not a slice, so that it can move while others read it.
	keyData   unsafe.Pointer
	keyLength uint32
	// Of the key as it was given. A caller that reuses its buffer must not find this entry by the new key.
	hash       uint32
	value      V
	isDeletion bool
	// Otherwise the key is the caller's slice, as in the SDK. It needs the store's lock.
	ownsKey bool
}

var seed = maphash.MakeSeed()

func hashOf(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }

func newEntry[V any](key []byte, hash uint32, value V) *entry[V] {
	return &entry[V]{keyData: unsafe.Pointer(unsafe.SliceData(key)), keyLength: uint32(len(key)), hash: hash, value: value}
}

func (e *entry[V]) key() []byte {
	return unsafe.Slice((*byte)(atomic.LoadPointer(&e.keyData)), e.keyLength)
}

// moveKey copies the key to room, where the caller cannot change it, and returns the entry to use from now on.
func (e *entry[V]) moveKey(room []byte) *entry[V] {
	hash := hashOf(e.key())
	copy(room, e.key())
	if hash == e.hash {
		atomic.StorePointer(&e.keyData, unsafe.Pointer(unsafe.SliceData(room)))
	} else {
		// The SDK writes a key as it is now, even if that is not how it was set.
		changed := newEntry(room, hash, e.value)
		changed.isDeletion, e = e.isDeletion, changed
	}
	e.ownsKey = true
	return e
}
