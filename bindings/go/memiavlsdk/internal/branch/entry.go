package branch

import (
	"bytes"
	"hash/maphash"
)

// entry is a read or a write. It never changes, so branches and goroutines can share it.
type entry[V any] struct {
	key   []byte
	value V
	// Of the key as it was given. A caller that reuses its buffer must not find this entry by the new key.
	hash       uint32
	isDeletion bool
	// Otherwise the key is the caller's slice.
	ownsKey bool
}

var seed = maphash.MakeSeed()

func hashOf(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }

// Keys up to these lengths share an allocation with their entry, which then has 96 or 128 bytes.
const (
	shortKey  = 40
	mediumKey = 72
)

// withOwnKey returns an entry whose key the caller can no longer change.
func (e *entry[V]) withOwnKey() *entry[V] {
	if e.ownsKey {
		return e
	}
	var own *entry[V]
	var key []byte
	switch length := len(e.key); {
	case length <= shortKey:
		both := new(struct {
			entry entry[V]
			key   [shortKey]byte
		})
		own, key = &both.entry, append(both.key[:0:length], e.key...)
	case length <= mediumKey:
		both := new(struct {
			entry entry[V]
			key   [mediumKey]byte
		})
		own, key = &both.entry, append(both.key[:0:length], e.key...)
	default:
		own, key = new(entry[V]), bytes.Clone(e.key)
	}
	// The SDK writes a key as it is now, even if that is not how it was set.
	own.key, own.hash, own.ownsKey = key, hashOf(key), true
	own.value, own.isDeletion = e.value, e.isDeletion
	return own
}
