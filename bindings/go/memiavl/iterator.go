package memiavl

import "bytes"

// Most iterators read a few pairs, so batches start small and double. A slice that the caller
// keeps holds on to its whole batch.
const (
	firstBatchPairs = 8
	maxBatchPairs   = 256
	maxBatchBytes   = 64 << 10
)

// Range is the keys from Start up to, but without, End. A nil bound is open.
type Range struct {
	Start, End []byte
	// Reverse goes from the largest key to the smallest.
	Reverse bool
}

type pair struct{ key, value []byte }

type batch struct {
	pairs  []pair
	isLast bool
}

type source interface {
	scan(store string, keys Range, limit int) (batch, error)
	Close() error
}

// Iterator goes through the pairs of a range, which it fetches in batches. It starts before the
// first pair, and is not safe for concurrent use.
type Iterator struct {
	source  source // nil once nothing is left to fetch
	store   string
	left    Range
	limit   int
	fetched []pair
	current pair
	err     error
	closed  bool
}

func newIterator(source source, store string, keys Range) (*Iterator, error) {
	keys.Start, keys.End = bytes.Clone(keys.Start), bytes.Clone(keys.End)
	it := &Iterator{source: source, store: store, left: keys, limit: firstBatchPairs}
	if it.fetch(); it.err != nil {
		return nil, it.err
	}
	return it, nil
}

func (it *Iterator) fetch() {
	found, err := it.source.scan(it.store, it.left, it.limit)
	it.fetched, it.err, it.limit = found.pairs, err, min(2*it.limit, maxBatchPairs)
	if err != nil || found.isLast {
		it.release()
	} else if last := found.pairs[len(found.pairs)-1].key; it.left.Reverse {
		it.left.End = bytes.Clone(last)
	} else {
		it.left.Start = append(append(it.left.Start[:0], last...), 0)
	}
}

func (it *Iterator) release() {
	if it.source != nil {
		it.source.Close()
		it.source = nil
	}
}

// Next moves to the next pair. It returns false at the end and on failure; see [Iterator.Err].
func (it *Iterator) Next() bool {
	if it.closed && it.err == nil {
		it.err = ErrClosed
	}
	if len(it.fetched) == 0 && it.source != nil {
		it.fetch()
	}
	if len(it.fetched) == 0 {
		it.current = pair{}
		return false
	}
	it.current, it.fetched = it.fetched[0], it.fetched[1:]
	return true
}

// Key returns the current key, which is the caller's to keep; nil if there is none.
func (it *Iterator) Key() []byte { return it.current.key }

// Value returns the current value, which is the caller's to keep; nil if there is none.
func (it *Iterator) Value() []byte { return it.current.value }

// Err returns why [Iterator.Next] returned false, or nil if the range has ended.
func (it *Iterator) Err() error { return it.err }

// Close lets go of the version. It never fails, also when repeated.
func (it *Iterator) Close() error {
	it.release()
	it.fetched, it.current, it.closed = nil, pair{}, true
	return nil
}
