package branch

import (
	"bytes"
	"math/bits"
	"sync/atomic"
)

const (
	// Most branches never outgrow these, so they are part of the table's own allocation.
	firstSlots = 8
	growth     = 4

	noSlot = -1
)

// table has a branch's reads and writes by the hashes of their keys, with linear probing.
// A slot keeps its key for good, so any goroutine may look one up or claim a free one without a lock.
type table[V any] struct {
	// Nil while the table has only its first slots.
	large *largeTable[V]
	// Whether a larger table may have missed what was claimed here.
	isRetired atomic.Bool

	// These need the store's lock.
	firstWritten [1]uint32
	sorted       *sortedWrites[V] // nil until an iterator needs it

	first [firstSlots]atomic.Pointer[entry[V]]
}

type largeTable[V any] struct {
	slots []atomic.Pointer[entry[V]]
	used  atomic.Uint32
	// These need the store's lock.
	written   []uint32
	hasWrites bool
}

func (t *table[V]) slots() []atomic.Pointer[entry[V]] {
	if t.large != nil {
		return t.large.slots
	}
	return t.first[:]
}

// written has a bit for each slot, and needs the store's lock.
func (t *table[V]) written() []uint32 {
	if t.large != nil {
		return t.large.written
	}
	return t.firstWritten[:]
}

// find returns the key's slot and entry, or else the slot that it would get, or else noSlot.
func (t *table[V]) find(key []byte, hash uint32) (int, *entry[V]) {
	slots := t.slots()
	for step := range slots {
		slot := (int(hash) + step) & (len(slots) - 1)
		if e := slots[slot].Load(); e == nil || e.hash == hash && bytes.Equal(e.key(), key) {
			return slot, e
		}
	}
	return noSlot, nil
}

// claim fails if the slot is no longer free.
func (t *table[V]) claim(slot int, e *entry[V]) bool {
	if slot == noSlot || !t.slots()[slot].CompareAndSwap(nil, e) {
		return false
	}
	if t.large != nil {
		t.large.used.Add(1)
	}
	return true
}

// The first slots are so few that they may all be used.
func (t *table[V]) isCrowded() bool {
	return t.large != nil && int(t.large.used.Load()) > len(t.large.slots)/2
}

func (t *table[V]) markWritten(slot int, write *entry[V]) {
	if t.written()[slot/32] |= 1 << (slot % 32); t.large != nil {
		t.large.hasWrites = true
	}
	if t.sorted == nil {
		return
	}
	// With this many waiting it is no dearer to sort all anew, and overwritten values are let go.
	if t.sorted.waiting = append(t.sorted.waiting, write); len(t.sorted.waiting) > len(t.slots()) {
		t.sorted = nil
	}
}

func (t *table[V]) hasWrites() bool {
	return t.firstWritten[0] != 0 || t.large != nil && t.large.hasWrites
}

func (t *table[V]) eachWrite(visit func(*entry[V])) {
	for index, word := range t.written() {
		for ; word != 0; word &= word - 1 {
			visit(t.slots()[index*32+bits.TrailingZeros32(word)].Load())
		}
	}
}

// grown retires t, and returns a larger copy.
func (t *table[V]) grown() *table[V] {
	t.isRetired.Store(true)
	slots, written := t.slots(), t.written()
	size := growth * len(slots)
	large := &largeTable[V]{slots: make([]atomic.Pointer[entry[V]], size), written: make([]uint32, size/32)}
	var used uint32
	for from := range slots {
		e := slots[from].Load()
		if e == nil {
			continue
		}
		to := int(e.hash) & (size - 1)
		for large.slots[to].Load() != nil {
			to = (to + 1) & (size - 1)
		}
		large.slots[to].Store(e)
		large.written[to/32] |= (written[from/32] >> (from % 32) & 1) << (to % 32)
		used++
	}
	large.used.Store(used)
	large.hasWrites = t.hasWrites()
	larger := &table[V]{large: large, sorted: t.sorted}
	t.sorted = nil
	return larger
}
