package multistore

import "memiavl/bindings/go/memiavl"

// iterator starts on its first pair, as the SDK's do.
type iterator struct {
	pairs *memiavl.Iterator // nil once it is no longer valid
	keys  memiavl.Range
}

func newIterator(pairs *memiavl.Iterator, keys memiavl.Range) *iterator {
	it := &iterator{pairs, keys}
	if pairs != nil {
		it.Next()
	}
	return it
}

func (it *iterator) Domain() (start, end []byte) { return it.keys.Start, it.keys.End }

func (it *iterator) Valid() bool { return it.pairs != nil }

func (it *iterator) Next() {
	if pairs := it.current(); !pairs.Next() {
		// Few modules ask for Error, and a range that ended early would fork the chain.
		check(pairs.Err())
		it.pairs = nil
	}
}

func (it *iterator) Key() []byte { return it.current().Key() }

func (it *iterator) Value() []byte { return it.current().Value() }

func (it *iterator) Error() error { return nil }

func (it *iterator) Close() error {
	if it.pairs != nil {
		it.pairs.Close()
		it.pairs = nil
	}
	return nil
}

func (it *iterator) current() *memiavl.Iterator {
	if it.pairs == nil {
		panic("the iterator is not valid")
	}
	return it.pairs
}
