package memiavl

// #include "memiavl.h"
import "C"

import (
	"errors"
	"unsafe"
)

// Fork is a writable copy of one version: the next block, or a transaction within it.
// Taking one copies no data, and closing one discards it.
type Fork struct {
	handle handle[*C.MemiavlFork]
}

func newFork(pointer *C.MemiavlFork, err error) (*Fork, error) {
	if err != nil {
		return nil, err
	}
	fork := &Fork{}
	fork.handle.own(pointer, func(fork *C.MemiavlFork) { C.memiavl_fork_free(fork) })
	return fork, nil
}

// Any call but a read ends what the fork has lent, so each runs alone until it has made its copies.
func (f *Fork) call(function func(*C.MemiavlFork) *C.MemiavlError) error {
	return f.handle.exclusive(func(fork *C.MemiavlFork) error { return takeError(function(fork)) })
}

// handOver closes the fork, and gives its pointer to a call that frees it.
func (f *Fork) handOver(consume func(*C.MemiavlFork) error) error {
	fork := f.handle.take()
	if fork == nil {
		return ErrClosed
	}
	err := consume(fork)
	if errors.Is(err, ErrClosed) {
		// The receiver was closed, so the library never got the pointer.
		C.memiavl_fork_free(fork)
	}
	return err
}

// AddStore adds an empty store. Stores are added, renamed and deleted before a block's first write.
func (f *Fork) AddStore(name string) error {
	return f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_add_store(fork, lendString(name))
	})
}

// RenameStore keeps a store's tree, and so its root, under a new name, as Go MemIAVL does.
// The Cosmos SDK instead copies the pairs into a new store, which gives another root.
func (f *Fork) RenameStore(from, to string) error {
	return f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_rename_store(fork, lendString(from), lendString(to))
	})
}

// DeleteStore deletes a store with all its pairs.
func (f *Fork) DeleteStore(name string) error {
	return f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_delete_store(fork, lendString(name))
	})
}

// Write applies a batch in order: all of it or, if a write is refused, none.
func (f *Fork) Write(batch *Batch) error {
	if batch.err != nil {
		return batch.err
	}
	changes, count := unsafe.SliceData(batch.changes), C.size_t(len(batch.changes))
	return f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_write(fork, changes, count, lend(batch.data))
	})
}

// Get returns the value of key, or nil if there is none. An empty value is not nil.
func (f *Fork) Get(store string, key []byte) (value []byte, err error) {
	err = f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		var found C.MemiavlBytes
		failure := C.memiavl_fork_get(fork, lendString(store), lend(key), &found)
		value = copyOf(found)
		return failure
	})
	return value, err
}

// Iterator returns the pairs of a range as they are now, whatever happens to the fork later.
func (f *Fork) Iterator(store string, keys Range) (*Iterator, error) {
	frozen, err := f.Fork()
	if err != nil {
		return nil, err
	}
	return newIterator(frozen, store, keys)
}

func (f *Fork) scan(store string, keys Range, limit int) (found batch, err error) {
	err = f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		pairs, count := make([]C.MemiavlPair, limit), C.size_t(0)
		failure := C.memiavl_fork_scan(fork, lendString(store), keys.lend(), &pairs[0], C.size_t(limit), &count)
		found = copyBatch(pairs, int(count))
		return failure
	})
	return found, err
}

// RootHash returns the hash that a store would have if the fork were committed now.
func (f *Fork) RootHash(store string) (Hash, error) {
	var hash C.MemiavlHash
	err := f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_root_hash(fork, lendString(store), &hash)
	})
	return toHash(hash), err
}

// AppHash returns the hash that committing now would give. Asking changes no later hash.
func (f *Fork) AppHash() (Hash, error) {
	var hash C.MemiavlHash
	err := f.call(func(fork *C.MemiavlFork) *C.MemiavlError { return C.memiavl_fork_app_hash(fork, &hash) })
	return toHash(hash), err
}

// Fork returns a fork of this fork, to merge or to close.
func (f *Fork) Fork() (*Fork, error) {
	var child *C.MemiavlFork
	err := f.call(func(fork *C.MemiavlFork) *C.MemiavlError { return C.memiavl_fork_fork(fork, &child) })
	return newFork(child, err)
}

// Merge takes over the writes of a fork of this fork, which must not have been written to since.
// It closes the child, also on failure.
func (f *Fork) Merge(child *Fork) error {
	return child.handOver(func(child *C.MemiavlFork) error {
		return f.call(func(fork *C.MemiavlFork) *C.MemiavlError { return C.memiavl_fork_merge(fork, child) })
	})
}

// Close discards the fork. It never fails, also when repeated or after a commit.
func (f *Fork) Close() error {
	C.memiavl_fork_free(f.handle.take())
	return nil
}
