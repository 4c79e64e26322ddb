package memiavl

// #include "memiavl.h"
import "C"

import (
	"bytes"
	"unsafe"
)

// View is all stores at one committed version. It stays valid whatever happens to the database,
// and so keeps memory and deleted files alive until it is closed.
type View struct {
	handle handle[*C.MemiavlView]
	commit Commit
}

func newView(pointer *C.MemiavlView, err error) (*View, error) {
	if err != nil {
		return nil, err
	}
	var commit C.MemiavlCommit
	if failure := C.memiavl_view_info(pointer, &commit); failure != nil {
		C.memiavl_view_free(pointer)
		return nil, takeError(failure)
	}
	view := &View{commit: toCommit(commit)}
	view.handle.own(pointer, func(view *C.MemiavlView) { C.memiavl_view_free(view) })
	return view, nil
}

func (v *View) call(function func(*C.MemiavlView) *C.MemiavlError) error {
	return v.handle.shared(func(view *C.MemiavlView) error { return takeError(function(view)) })
}

// Version is 0 before the first commit. It answers after Close too.
func (v *View) Version() uint32 { return v.commit.Version }

// AppHash is the hash of all stores. It answers after Close too.
func (v *View) AppHash() Hash { return v.commit.AppHash }

// Stores returns the names of the stores, sorted.
func (v *View) Stores() ([]string, error) {
	var lines C.MemiavlBuffer
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError { return C.memiavl_view_stores(view, &lines) })
	return takeLines(lines), err
}

// RootHash returns the hash of one store.
func (v *View) RootHash(store string) (Hash, error) {
	var hash C.MemiavlHash
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError {
		return C.memiavl_view_root_hash(view, lendString(store), &hash)
	})
	return toHash(hash), err
}

// Get returns the value of key, or nil if there is none. An empty value is not nil.
func (v *View) Get(store string, key []byte) (value []byte, err error) {
	err = v.call(func(view *C.MemiavlView) *C.MemiavlError {
		var found C.MemiavlBytes
		failure := C.memiavl_view_get(view, lendString(store), lend(key), &found)
		value = copyOf(found)
		return failure
	})
	return value, err
}

// Prefetch brings what [View.Get] reads for each key into the page cache, with many requests to the
// disk at once. It pays where the state is larger than memory.
func (v *View) Prefetch(store string, keys [][]byte) error {
	data, lengths := bytes.Join(keys, nil), make([]C.size_t, len(keys))
	for index, key := range keys {
		lengths[index] = C.size_t(len(key))
	}
	return v.call(func(view *C.MemiavlView) *C.MemiavlError {
		return C.memiavl_view_prefetch(view, lendString(store), unsafe.SliceData(lengths), C.size_t(len(keys)), lend(data))
	})
}

// Iterator returns the pairs of a range. It stays valid after the view is closed.
func (v *View) Iterator(store string, keys Range) (*Iterator, error) {
	// Most ranges end in their first batch, and need no clone.
	it, err := newIterator(borrowedView{v}, store, keys)
	if err != nil || it.source == nil {
		return it, err
	}
	if it.source, err = v.Clone(); err != nil {
		return nil, err
	}
	return it, nil
}

type borrowedView struct{ *View }

func (borrowedView) Close() error { return nil }

func (v *View) scan(store string, keys Range, limit int) (found batch, err error) {
	err = v.call(func(view *C.MemiavlView) *C.MemiavlError {
		// With a constant size, the first batch's can stay on the stack.
		pairs, count := make([]C.MemiavlPair, firstBatchPairs), C.size_t(0)
		if limit != firstBatchPairs {
			pairs = make([]C.MemiavlPair, limit)
		}
		failure := C.memiavl_view_scan(view, lendString(store), keys.lend(), &pairs[0], C.size_t(limit), &count)
		found = copyBatch(pairs, int(count))
		return failure
	})
	return found, err
}

// Prove proves that key is present in a store, or absent.
func (v *View) Prove(store string, key []byte) (Proof, error) {
	var proof C.MemiavlProof
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError {
		return C.memiavl_view_prove(view, lendString(store), lend(key), &proof)
	})
	return Proof{takeBuffer(proof.key_proof), takeBuffer(proof.store_proof)}, err
}

// ProveUnchecked is like [View.Prove], but in place of [ErrUnprovable] it returns the proof that the
// Cosmos SDK's store gives, which ICS-23 rejects.
func (v *View) ProveUnchecked(store string, key []byte) (Proof, error) {
	var proof C.MemiavlProof
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError {
		return C.memiavl_view_prove_unchecked(view, lendString(store), lend(key), &proof)
	})
	return Proof{takeBuffer(proof.key_proof), takeBuffer(proof.store_proof)}, err
}

// Fork returns a writable copy. It can be committed as long as this view is the latest.
func (v *View) Fork() (*Fork, error) {
	var fork *C.MemiavlFork
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError { return C.memiavl_view_fork(view, &fork) })
	return newFork(fork, err)
}

// Clone returns a view of the same version that is closed separately. It copies no data.
func (v *View) Clone() (*View, error) {
	var clone *C.MemiavlView
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError { return C.memiavl_view_clone(view, &clone) })
	return newView(clone, err)
}

// Close waits for running calls and lets go of the version. It never fails, also when repeated.
func (v *View) Close() error {
	C.memiavl_view_free(v.handle.take())
	return nil
}
