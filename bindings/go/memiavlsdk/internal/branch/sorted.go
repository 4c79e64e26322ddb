package branch

import (
	"bytes"
	"slices"
	"sync/atomic"
)

const (
	// A node that gets more is split.
	maxItems = 32
	// Copies of keys are cut from blocks that double up to this size.
	maxKeyBlock = 4096
)

// sortedWrites is a B+ tree of a branch's writes. Nothing leaves it, since a deletion is a write.
//
// An iterator must not see later writes. So while one is open, a node is copied before it changes.
type sortedWrites[V any] struct {
	root *node[V]
	era  *era
	// The writes since the last iterator was made, in their order.
	waiting []*entry[V]
	keys    []byte

	// A few writes need no allocation but this struct's.
	firstEra     era
	firstRoot    node[V]
	firstItems   [2]item[V]
	firstWaiting [2]*entry[V]
	firstKeys    [96]byte
}

// era marks the nodes that no cursor of an earlier era can reach.
type era struct{ cursors atomic.Int32 }

// In an inner node, items[i].key is the least key under children[i], except that items[0] is not used.
type node[V any] struct {
	era      *era
	items    []item[V]
	children []*node[V]
}

// Its key is a copy, so that what an iterator hands out is not what Write passes on.
type item[V any] struct {
	key   []byte
	write *entry[V]
}

// sortedWrites needs the store's lock.
func (t *table[V]) sortedWrites() *sortedWrites[V] {
	s := t.sorted
	if s == nil {
		s = new(sortedWrites[V])
		s.root, s.era, s.waiting, s.keys = &s.firstRoot, &s.firstEra, s.firstWaiting[:0], s.firstKeys[:0]
		s.root.era, s.root.items = s.era, s.firstItems[:0]
		t.eachWrite(s.insert)
		t.sorted = s
	} else if len(s.waiting) > 0 {
		if s.era.cursors.Load() > 0 {
			s.era = new(era)
		}
		for _, write := range s.waiting {
			s.insert(write)
		}
		clear(s.waiting)
		s.waiting = s.waiting[:0]
	}
	return s
}

func (s *sortedWrites[V]) insert(write *entry[V]) {
	s.root = s.changeable(s.root)
	if right := s.insertUnder(s.root, write); right != nil {
		s.root = &node[V]{s.era, []item[V]{{}, {key: right.items[0].key}}, []*node[V]{s.root, right}}
	}
}

// insertUnder returns the upper half of n if it has to split it.
func (s *sortedWrites[V]) insertUnder(n *node[V], write *entry[V]) *node[V] {
	if n.children != nil {
		at := n.childFor(write.key())
		n.children[at] = s.changeable(n.children[at])
		if right := s.insertUnder(n.children[at], write); right != nil {
			n.items = slices.Insert(n.items, at+1, item[V]{key: right.items[0].key})
			n.children = slices.Insert(n.children, at+1, right)
		}
	} else if at, isFound := search(n.items, write.key()); isFound {
		n.items[at].write = write
	} else {
		n.items = slices.Insert(n.items, at, item[V]{s.copyOf(write.key()), write})
	}
	if len(n.items) <= maxItems {
		return nil
	}
	const half = maxItems / 2
	right := &node[V]{era: s.era, items: append(make([]item[V], 0, maxItems+1), n.items[half:]...)}
	clear(n.items[half:])
	if n.items = n.items[:half]; n.children != nil {
		right.children = slices.Clone(n.children[half:])
		clear(n.children[half:])
		n.children = n.children[:half]
	}
	return right
}

func (s *sortedWrites[V]) changeable(n *node[V]) *node[V] {
	if n.era == s.era {
		return n
	}
	return &node[V]{s.era, append(make([]item[V], 0, len(n.items)+1), n.items...), slices.Clone(n.children)}
}

func (s *sortedWrites[V]) copyOf(key []byte) []byte {
	if len(key) > cap(s.keys)-len(s.keys) {
		s.keys = make([]byte, 0, max(len(key), min(2*cap(s.keys), maxKeyBlock)))
	}
	start := len(s.keys)
	s.keys = append(s.keys, key...)
	return slices.Clip(s.keys[start:])
}

func (n *node[V]) childFor(key []byte) int {
	at, isFound := search(n.items[1:], key)
	if isFound {
		at++
	}
	return at
}

// search returns the place of the first item that is not less than key.
func search[V any](items []item[V], key []byte) (at int, isFound bool) {
	for end := len(items); at < end; {
		middle := (at + end) / 2
		switch order := bytes.Compare(items[middle].key, key); {
		case order < 0:
			at = middle + 1
		case order > 0:
			end = middle
		default:
			return middle, true
		}
	}
	return at, false
}
