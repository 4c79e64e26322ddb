package engine

import "memiavl/bindings/go/memiavl"

// Iterator has the methods of the SDK's, and like those it starts on its first pair.
type Iterator struct {
	pairs *memiavl.Iterator // nil once it is no longer valid
	keys  memiavl.Range
}

func newIterator(pairs *memiavl.Iterator, keys memiavl.Range) *Iterator {
	it := &Iterator{pairs, keys}
	if pairs != nil {
		it.Next()
	}
	return it
}

func (it *Iterator) Domain() (start, end []byte) { return it.keys.Start, it.keys.End }

func (it *Iterator) Valid() bool { return it.pairs != nil }

func (it *Iterator) Next() {
	if pairs := it.current(); !pairs.Next() {
		// Few modules ask for Error, and a range that ended early would fork the chain.
		check(pairs.Err())
		it.pairs = nil
	}
}

func (it *Iterator) Key() []byte { return it.current().Key() }

func (it *Iterator) Value() []byte { return it.current().Value() }

func (it *Iterator) Error() error { return nil }

func (it *Iterator) Close() error {
	if it.pairs != nil {
		it.pairs.Close()
		it.pairs = nil
	}
	return nil
}

func (it *Iterator) current() *memiavl.Iterator {
	if it.pairs == nil {
		panic("the iterator is not valid")
	}
	return it.pairs
}
