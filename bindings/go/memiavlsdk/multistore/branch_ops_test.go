//go:build go1.25

package multistore

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"cosmossdk.io/store/types"
)

// Keys have every length at which a branch copies them in another way, and some are prefixes of others.
func (w *branchTwins) validKey() []byte {
	number := w.random.IntN(w.spread)
	key := fmt.Append(nil, number)
	if lengths := []int{39, 40, 41, 48, 49, 72, 73, 80, 81, 200}; number%4 == 3 {
		key = append(key, bytes.Repeat([]byte{0xff}, lengths[number/4%len(lengths)]-len(key))...)
	} else if number == 50 {
		key = append(key, make([]byte, 5000)...)
	}
	return key
}

func (w *branchTwins) key() []byte {
	if w.oneIn(50) {
		return [][]byte{nil, {}, make([]byte, types.MaxKeyLength+1)}[w.random.IntN(3)]
	}
	return w.validKey()
}

func (w *branchTwins) value() []byte {
	if w.oneIn(10) {
		return [][]byte{nil, {}, {}}[w.random.IntN(3)]
	}
	return fmt.Append(nil, w.random.Uint32())
}

func (w *branchTwins) access(store [2]types.KVStore) {
	key, value := w.key(), w.value()
	switch draw := w.random.IntN(200); {
	case draw < 70:
		w.same("Get", func(side int) any { return store[side].Get(key) })
	case draw < 90:
		w.same("Has", func(side int) any { return store[side].Has(key) })
	case draw < 150:
		w.do("Set", func(side int) { store[side].Set(key, value) })
	case draw < 190:
		w.do("Delete", func(side int) { store[side].Delete(key) })
	case draw < 195:
		w.reuseSlices(store)
	case draw < 199:
		w.writeMany(store, w.random.IntN(80))
	default:
		w.writeMany(store, w.spread)
	}
}

func (w *branchTwins) writeMany(store [2]types.KVStore, count int) {
	for range count {
		if key, value := w.validKey(), fmt.Append(nil, w.random.Uint32()); w.oneIn(4) {
			w.do("many writes", func(side int) { store[side].Delete(key) })
		} else {
			w.do("many writes", func(side int) { store[side].Set(key, value) })
		}
	}
}

// reuseSlices breaks the SDK's rule that slices are read-only, in the ways that have a certain result there.
func (w *branchTwins) reuseSlices(store [2]types.KVStore) {
	first, last := w.validKey(), byte(w.random.IntN(3))
	w.same("reused key", func(side int) any {
		child, key := store[side].CacheWrap().(types.CacheKVStore), bytes.Clone(first)
		child.Set(key, []byte("reused"))
		key[len(key)-1] = last
		written := bytes.Clone(key)
		child.Write()
		clear(key)
		child.Set(first, []byte("iterated"))
		it := child.Iterator(first, nil)
		// The parent's key would be returned if it had one.
		if !store[side].Has(first) {
			clear(it.Key())
		}
		check(it.Close())
		child.Write()
		return [][]byte{store[side].Get(written), store[side].Get(first)}
	})
	w.same("shared value", func(side int) any {
		child, value := store[side].CacheWrap().(types.CacheKVStore), []byte("shared")
		child.Set(first, value)
		child.Write()
		return []bool{&store[side].Get(first)[0] == &value[0], &child.Get(first)[0] == &value[0]}
	})
}

type heldIterator struct {
	sides [2]types.Iterator
	// What a closed iterator returns depends, in the SDK, on the writes outside its range.
	isUnbounded, isClosed bool
}

func (w *branchTwins) bound() []byte {
	switch draw := w.random.IntN(60); {
	case draw == 0:
		return []byte{}
	case draw < 25:
		return nil
	}
	return w.validKey()
}

func (w *branchTwins) iterate() {
	if len(w.iterators) > 0 && !w.oneIn(3) {
		w.move(recent(w, w.iterators))
		return
	}
	store, start, end, reverse := w.store(), w.bound(), w.bound(), w.oneIn(2)
	it := &heldIterator{isUnbounded: start == nil && end == nil}
	if !w.do("Iterator", func(side int) {
		if reverse {
			it.sides[side] = store[side].ReverseIterator(start, end)
		} else {
			it.sides[side] = store[side].Iterator(start, end)
		}
	}) {
		return
	}
	w.move(it)
	// An iterator of the SDK's transient and memory stores locks out their writers.
	if store[0].GetStoreType() == types.StoreTypeIAVL && !w.oneIn(3) {
		w.iterators = append(w.iterators, it)
	} else {
		w.close(it)
	}
}

func (w *branchTwins) move(it *heldIterator) {
	for range []int{1, 2, 5, 5, 40, 2 * w.spread}[w.random.IntN(6)] {
		w.same("state", func(side int) any {
			start, end := it.sides[side].Domain()
			return []any{start, end, it.sides[side].Valid(), it.sides[side].Error()}
		})
		what := "pair"
		if it.isClosed {
			if what = "pair after Close"; !it.isUnbounded {
				return
			}
		}
		w.same(what, func(side int) any { return it.sides[side].Key() })
		w.same(what, func(side int) any { return it.sides[side].Value() })
		if !w.do("Next", func(side int) { it.sides[side].Next() }) {
			break
		}
	}
	if w.oneIn(8) {
		w.close(it)
	}
}

func (w *branchTwins) close(it *heldIterator) {
	w.same("Close", func(side int) any { return it.sides[side].Close() })
	it.isClosed = true
}

func (w *branchTwins) closeIterators() {
	for _, it := range w.iterators {
		w.close(it)
	}
	w.iterators = nil
}

// tracesByStore empties traces. The order of stores in a Write is chance, and that of a store's lines is not.
func tracesByStore(traces *bytes.Buffer) []string {
	defer traces.Reset()
	metadata := func(line string) string { _, after, _ := strings.Cut(line, `"metadata"`); return after }
	return slices.SortedStableFunc(strings.Lines(traces.String()), func(a, b string) int {
		return strings.Compare(metadata(a), metadata(b))
	})
}
