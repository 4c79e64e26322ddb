package branch

import (
	"bytes"
	"math/bits"
	"sync/atomic"
)

const (
	// Most branches never outgrow these, so they are part of the table's own allocation.
	firstSlots = 16
	growth     = 4

	noSlot = -1
)

// table has a branch's reads and writes by the hashes of their keys, with linear probing.
// A slot keeps its key for good, so any goroutine may look one up or claim a free one without a lock.
type table[V any] struct {
	slots []atomic.Pointer[entry[V]]
	// The first slots are not counted, because they may all be used.
	used atomic.Uint32
	// Whether a larger table may have missed what was claimed here.
	isRetired atomic.Bool

	// These need the store's lock.
	written []uint64 // a bit for each slot
	writes  int
	sorted  *sortedWrites[V] // nil until an iterator needs it

	firstWritten [1]uint64
	first        [firstSlots]atomic.Pointer[entry[V]]
}

func newTable[V any]() *table[V] {
	t := new(table[V])
	t.slots, t.written = t.first[:], t.firstWritten[:]
	return t
}

// find returns the key's slot and entry, or else the slot that it would get, or else noSlot.
func (t *table[V]) find(key []byte, hash uint32) (int, *entry[V]) {
	slots := t.slots
	for step := range slots {
		slot := (int(hash) + step) & (len(slots) - 1)
		if e := slots[slot].Load(); e == nil || e.hash == hash && bytes.Equal(e.key, key) {
			return slot, e
		}
	}
	return noSlot, nil
}

// claim fails if the slot is no longer free.
func (t *table[V]) claim(slot int, e *entry[V]) bool {
	if slot == noSlot || !t.slots[slot].CompareAndSwap(nil, e) {
		return false
	}
	if len(t.slots) > firstSlots {
		t.used.Add(1)
	}
	return true
}

func (t *table[V]) isCrowded() bool { return int(t.used.Load()) > len(t.slots)/2 }

func (t *table[V]) markWritten(slot int, write *entry[V]) {
	if word, bit := &t.written[slot/64], uint64(1)<<(slot%64); *word&bit == 0 {
		*word |= bit
		t.writes++
	}
	if t.sorted == nil {
		return
	}
	// With this many waiting it is no dearer to sort all anew, and overwritten values are let go.
	if t.sorted.waiting = append(t.sorted.waiting, write); len(t.sorted.waiting) > len(t.slots) {
		t.sorted = nil
	}
}

func (t *table[V]) eachWrite(visit func(*entry[V])) {
	for index, word := range t.written {
		for ; word != 0; word &= word - 1 {
			visit(t.slots[index*64+bits.TrailingZeros64(word)].Load())
		}
	}
}

// grown retires t, and returns a larger copy.
func (t *table[V]) grown() *table[V] {
	t.isRetired.Store(true)
	size := growth * len(t.slots)
	larger := &table[V]{
		slots: make([]atomic.Pointer[entry[V]], size), written: make([]uint64, size/64), writes: t.writes, sorted: t.sorted,
	}
	var used uint32
	for from := range t.slots {
		e := t.slots[from].Load()
		if e == nil {
			continue
		}
		to := int(e.hash) & (size - 1)
		for larger.slots[to].Load() != nil {
			to = (to + 1) & (size - 1)
		}
		larger.slots[to].Store(e)
		larger.written[to/64] |= (t.written[from/64] >> (from % 64) & 1) << (to % 64)
		used++
	}
	larger.used.Store(used)
	return larger
}
