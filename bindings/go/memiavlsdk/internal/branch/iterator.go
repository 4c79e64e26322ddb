package branch

import (
	"bytes"
	"errors"
)

// Pairs is the SDK's iterator.
type Pairs[V any] interface {
	Domain() (start, end []byte)
	Valid() bool
	Next()
	Key() []byte
	Value() V
	Error() error
	Close() error
}

// These have the SDK's words, because a panic's text becomes a transaction's log.
var (
	errEmptyBound    = errors.New("key cannot be empty")
	errInvalid       = errors.New("invalid cacheMergeIterator")
	errInvalidWrites = errors.New("invalid memIterator")
)

// Iterator lays a branch's writes, as they were when it was made, over its parent's pairs.
type Iterator[V any] struct {
	below   Pairs[V]
	writes  cursor[V]
	from    source
	isValid bool
}

// source is where the current key is.
type source int8

const (
	fromBelow  source = -1
	fromBoth   source = 0
	fromWrites source = 1
)

// Scan is the SDK's Iterator and ReverseIterator. Reads that a branch keeps play no part in it.
func (s *Store[V]) Scan(start, end []byte, reverse bool) *Iterator[V] {
	for {
		var writes cursor[V]
		flushes := s.openWrites(&writes, start, end, reverse)
		var it *Iterator[V]
		if s.parent == nil {
			it = newIterator(scanBase(*s.base, start, end, reverse), &writes)
		} else if it = s.parent.Scan(start, end, reverse); writes.isValid {
			it = newIterator[V](it, &writes)
		}
		// After another goroutine's Write, the parent may be newer than the writes.
		if s.flushes.Load() == flushes {
			return it
		}
		it.Close()
	}
}

func (s *Store[V]) openWrites(writes *cursor[V], start, end []byte, reverse bool) (flushes uint32) {
	if flushes = s.flushes.Load(); s.table.Load() == nil {
		return flushes
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	if t := s.table.Load(); t != nil && t.hasWrites() {
		writes.open(t.sortedWrites(), start, end, reverse)
	}
	return s.flushes.Load()
}

// The base is asked first, so that its own panic over an empty bound is the one that is seen.
func scanBase[V any](base Base[V], start, end []byte, reverse bool) Pairs[V] {
	pairs := base.Scan(start, end, reverse)
	if start != nil && len(start) == 0 || end != nil && len(end) == 0 {
		pairs.Close()
		panic(errEmptyBound)
	}
	return pairs
}

func newIterator[V any](below Pairs[V], writes *cursor[V]) *Iterator[V] {
	it := &Iterator[V]{below: below, writes: *writes}
	it.skipDeletions()
	return it
}

// choose finds the source of the next key, and reports whether there is a key.
func (it *Iterator[V]) choose() bool {
	switch {
	case !it.below.Valid():
		it.from = fromWrites
		return it.writes.isValid
	case it.writes.isValid:
		it.from = source(bytes.Compare(it.below.Key(), it.writes.key)) * source(it.writes.step)
	default:
		it.from = fromBelow
	}
	return true
}

func (it *Iterator[V]) advance() {
	if it.from != fromWrites {
		it.below.Next()
	}
	if it.from != fromBelow {
		it.writes.next()
	}
}

func (it *Iterator[V]) skipDeletions() {
	for {
		if it.isValid = it.choose(); !it.isValid || it.from == fromBelow || !it.writes.write.isDeletion {
			return
		}
		it.advance()
	}
}

func (it *Iterator[V]) Domain() (start, end []byte) { return it.below.Domain() }

func (it *Iterator[V]) Valid() bool { return it.isValid }

func (it *Iterator[V]) Next() {
	it.mustBeValid()
	// Only after Close.
	if it.from == fromWrites && !it.writes.isValid {
		panic(errInvalidWrites)
	}
	it.advance()
	it.skipDeletions()
}

func (it *Iterator[V]) Key() []byte {
	if it.mustBeValid(); it.from == fromWrites {
		return it.writes.key
	}
	return it.below.Key()
}

func (it *Iterator[V]) Value() (value V) {
	if it.mustBeValid(); it.from == fromBelow {
		return it.below.Value()
	}
	if it.writes.write != nil {
		value = it.writes.write.value
	}
	return value
}

// Error is not nil at the end of the range, as in the SDK.
func (it *Iterator[V]) Error() error {
	if !it.isValid {
		return errInvalid
	}
	return nil
}

// Close leaves a valid iterator valid, as in the SDK, though without the pairs of a base that has closed.
func (it *Iterator[V]) Close() error {
	it.writes.close()
	err := it.below.Close()
	if it.isValid {
		it.choose()
	}
	return err
}

func (it *Iterator[V]) mustBeValid() {
	if !it.isValid {
		panic(errInvalid)
	}
}
