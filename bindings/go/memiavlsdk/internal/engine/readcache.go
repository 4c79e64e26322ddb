package engine

import (
	"bytes"
	"hash/maphash"
	"sync/atomic"
)

// The cached keys and values take at most their product, 16 MiB.
const (
	cacheSlots     = 1 << 15
	maxCachedBytes = 512
)

var cacheSeed = maphash.MakeSeed()

// readCache spares the keys that every block reads a call into the library and a walk down the tree.
// Each key has one slot. It takes that on its second miss in a row there, so that the many keys
// that are read once make no garbage.
//
// Any number of goroutines may read and fill it, but none beside a write to the state.
type readCache [cacheSlots]cacheSlot

type cacheSlot struct {
	read     atomic.Pointer[cachedRead]
	lastMiss atomic.Uint64
}

type cachedRead struct {
	store      string
	key, value []byte
}

func (c *readCache) slot(store string, key []byte) (slot *cacheSlot, hash uint64) {
	hash = maphash.String(cacheSeed, store) + maphash.Bytes(cacheSeed, key)
	return &c[hash%cacheSlots], hash
}

// get returns a copy, so that a caller who changes it cannot change later reads.
func (c *readCache) get(from pairs, store string, key []byte) ([]byte, error) {
	slot, hash := c.slot(store, key)
	if read := slot.read.Load(); read != nil && read.store == store && bytes.Equal(read.key, key) {
		return bytes.Clone(read.value), nil
	}
	value, err := from.Get(store, key)
	if err == nil && slot.lastMiss.Swap(hash) == hash && len(key)+len(value) <= maxCachedBytes {
		slot.read.Store(&cachedRead{store, bytes.Clone(key), bytes.Clone(value)})
	}
	return value, err
}

func (c *readCache) forget(store string, key []byte) {
	slot, _ := c.slot(store, key)
	slot.read.Store(nil)
}
