package branch

import (
	"hash/maphash"
	"strings"
	"unsafe"
)

// entry is a read or a write. It never changes, so branches and goroutines can share it.
type entry[V any] struct {
	key   string
	value V
	// Of the key as it was given. A caller that reuses its buffer must not find this entry by the new key.
	hash       uint32
	isDeletion bool
	// Otherwise the key has the caller's memory.
	ownsKey bool
}

// borrow does not copy, as the SDK does not. A string keeps an entry within 48 bytes.
func borrow(key []byte) string { return unsafe.String(unsafe.SliceData(key), len(key)) }

var seed = maphash.MakeSeed()

func hashOf(key string) uint32 { return uint32(maphash.String(seed, key)) }

// Keys up to these lengths share an allocation with their entry, which then has 96 or 128 bytes.
const (
	shortKey  = 48
	mediumKey = 80
)

// withOwnKey returns an entry whose key the caller can no longer change.
func (e *entry[V]) withOwnKey() *entry[V] {
	if e.ownsKey {
		return e
	}
	var own *entry[V]
	switch {
	case len(e.key) <= shortKey:
		both := new(struct {
			entry entry[V]
			key   [shortKey]byte
		})
		own, both.entry.key = &both.entry, borrow(append(both.key[:0], e.key...))
	case len(e.key) <= mediumKey:
		both := new(struct {
			entry entry[V]
			key   [mediumKey]byte
		})
		own, both.entry.key = &both.entry, borrow(append(both.key[:0], e.key...))
	default:
		own = &entry[V]{key: strings.Clone(e.key)}
	}
	// The SDK writes a key as it is now, even if that is not how it was set.
	own.hash, own.ownsKey = hashOf(e.key), true
	own.value, own.isDeletion = e.value, e.isDeletion
	return own
}
