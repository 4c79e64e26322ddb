// Package branch holds writes back from a store until they are written or dropped. It takes the
// place of the SDK's cachekv and cachemulti, and a module must not be able to tell: whatever it
// sees is consensus. Each generation's multistore adds its types, and its checks of keys and values.
package branch

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
)

// Base is the store under a stack of branches. It must be safe for concurrent use.
type Base[V any] interface {
	Get(key []byte) V
	Set(key []byte, value V)
	Delete(key []byte)
	Scan(start, end []byte, reverse bool) Pairs[V]
}

// Store is a branch of one store, and is safe for concurrent use. It must be given a parent or a
// base before its first use.
//
// Like the SDK's, it copies no value, and copies a key only when it passes it on.
type Store[V any] struct {
	parent *Store[V]
	base   *Base[V] // a pointer is smaller, and few branches have one
	// Nil from a Write to the next use.
	table atomic.Pointer[table[V]]
	// Held to write, to sort, and to replace the table.
	lock sync.Mutex
	// How many calls of Write have begun to change the parent, or to forget the reads.
	flushes atomic.Uint32
	// Most branches need no other, which saves them an allocation.
	first table[V]
}

// OnBase makes s a branch of base.
func (s *Store[V]) OnBase(base Base[V]) {
	s.base = &base
	s.table.Store(&s.first)
}

// OnParent makes s a branch of another.
func (s *Store[V]) OnParent(parent *Store[V]) {
	s.parent = parent
	s.table.Store(&s.first)
}

// Base returns the store under all branches.
func (s *Store[V]) Base() Base[V] {
	for s.parent != nil {
		s = s.parent
	}
	return *s.base
}

// Get returns the zero value for a missing key. Every branch on the way to the answer keeps it
// until its next Write, even if its parent changes.
func (s *Store[V]) Get(key []byte) V {
	found, _ := s.read(key, hashOf(key))
	return found.value
}

// read also tells whether the entry was made for this call, so that the next branch can share it.
// An older one has another caller's key, which that caller may yet overwrite.
func (s *Store[V]) read(key []byte, hash uint32) (_ *entry[V], isNew bool) {
	flushes, t := s.flushes.Load(), s.table.Load()
	if t == nil {
		t = s.currentTable()
	}
	slot, found := t.find(key, hash)
	if found != nil {
		return found, false
	}
	if s.parent == nil {
		found = newEntry(key, hash, (*s.base).Get(key))
	} else if found, isNew = s.parent.read(key, hash); !isNew {
		found = newEntry(key, hash, found.value)
	}
	if t.claim(slot, found) && !t.isCrowded() && !t.isRetired.Load() {
		return found, true
	}
	kept := s.keepRead(found, flushes)
	return kept, kept == found
}

// keepRead is for a read that has met a full table or another goroutine.
func (s *Store[V]) keepRead(read *entry[V], flushes uint32) *entry[V] {
	s.lock.Lock()
	defer s.lock.Unlock()
	// The parent may have a newer value by now.
	if s.flushes.Load() != flushes {
		return read
	}
	_, _, kept := s.place(read)
	return kept
}

// Set takes a value that is not the zero value.
func (s *Store[V]) Set(key []byte, value V) {
	s.put(newEntry(key, hashOf(key), value))
}

// Delete hides a key, whether or not it exists.
func (s *Store[V]) Delete(key []byte) {
	var none V
	deletion := newEntry(key, hashOf(key), none)
	deletion.isDeletion = true
	s.put(deletion)
}

func (s *Store[V]) put(write *entry[V]) {
	s.lock.Lock()
	s.putLocked(write)
	s.lock.Unlock()
}

func (s *Store[V]) putLocked(write *entry[V]) {
	t, slot, kept := s.place(write)
	if kept != write {
		t.slots()[slot].Store(write)
	}
	t.markWritten(slot, write)
}

// place gives e a slot, unless its key has one, and returns what is in the slot. It needs the lock.
func (s *Store[V]) place(e *entry[V]) (t *table[V], slot int, kept *entry[V]) {
	for t = s.currentTable(); ; {
		if slot, kept = t.find(e.key(), e.hash); slot == noSlot || t.isCrowded() {
			t = t.grown()
			s.table.Store(t)
		} else if kept != nil {
			return t, slot, kept
		} else if t.claim(slot, e) {
			return t, slot, e
		}
	}
}

func (s *Store[V]) currentTable() *table[V] {
	for {
		if t := s.table.Load(); t != nil {
			return t
		}
		if t := new(table[V]); s.table.CompareAndSwap(nil, t) {
			return t
		}
	}
}

// Write passes the writes on, and forgets them and all reads, also if the base panics.
func (s *Store[V]) Write() {
	if s.table.Load() == nil {
		return
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	// Last, because readers do not wait, and must find each write here or in the parent.
	defer s.table.Store(nil)
	s.flushes.Add(1)
	t := s.table.Load()
	if t == nil || !t.hasWrites() {
		return
	}
	t.sorted = nil
	if s.parent != nil {
		s.parent.merge(t)
	} else {
		writeInOrder(t, *s.base)
	}
}

// merge does not sort, because a branch does not show the order of its writes.
func (s *Store[V]) merge(from *table[V]) {
	size := 0
	from.eachWrite(func(write *entry[V]) {
		if !write.ownsKey {
			size += int(write.keyLength)
		}
	})
	room := make([]byte, size)
	s.lock.Lock()
	defer s.lock.Unlock()
	from.eachWrite(func(write *entry[V]) {
		if length := write.keyLength; !write.ownsKey {
			write, room = write.moveKey(room[:length]), room[length:]
		}
		s.putLocked(write)
	})
}

// The order of writes decides the shape of the tree, and so the app hash.
func writeInOrder[V any](from *table[V], to Base[V]) {
	var writes []*entry[V]
	from.eachWrite(func(write *entry[V]) { writes = append(writes, write) })
	slices.SortFunc(writes, func(a, b *entry[V]) int { return bytes.Compare(a.key(), b.key()) })
	for _, write := range writes {
		if write.isDeletion {
			to.Delete(bytes.Clone(write.key()))
		} else {
			to.Set(bytes.Clone(write.key()), write.value)
		}
	}
}
