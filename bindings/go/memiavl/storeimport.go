package memiavl

/*
#include "memiavl.h"

ptrdiff_t memiavlGoRead(void *context, uint8_t *buffer, size_t capacity);
*/
import "C"

import (
	"io"
	"unsafe"
)

// StoreImport builds a new database at one version, from the node stream of each store.
// docs/reference/formats.md describes such a stream. It is safe for concurrent use.
type StoreImport struct {
	handle handle[*C.MemiavlStoreImport]
}

func fromHash(hash Hash) C.MemiavlHash { return *(*C.MemiavlHash)(unsafe.Pointer(&hash)) }

// BeginStoreImport locks dir, which must be missing or empty, or hold an import that has not
// finished. The settings are as in [Options].
func BeginStoreImport(dir string, version uint32, settings string) (*StoreImport, error) {
	var begun *C.MemiavlStoreImport
	failure := C.memiavl_store_import_begin(lendString(dir), lendString(settings), C.uint32_t(version), &begun)
	return newStoreImport(begun, failure)
}

// BeginStoreImportAfterGap locks the archive in dir, and begins a later version of it. The blocks up
// to that are recorded as lost. AddStore does not read the nodes of a store that it can link.
func BeginStoreImportAfterGap(dir string, version uint32, settings string) (*StoreImport, error) {
	var begun *C.MemiavlStoreImport
	failure := C.memiavl_store_import_begin_after_gap(lendString(dir), lendString(settings), C.uint32_t(version), &begun)
	return newStoreImport(begun, failure)
}

// IsImporting reports whether an import has yet to add later versions to the database in dir.
func IsImporting(dir string) (bool, error) {
	var isImporting C.bool
	err := takeError(C.memiavl_db_is_importing(lendString(dir), &isImporting))
	return bool(isImporting), err
}

// SetImporting sets that mark or removes it, durably.
func SetImporting(dir string, importing bool) error {
	return takeError(C.memiavl_db_set_importing(lendString(dir), C.bool(importing)))
}

// JoinHistory adds the versions of the archive in older below those of the database in dir, which
// becomes an archive. Neither may be open, and older may be deleted afterwards. It refuses another
// chain, and reports false if the two have no common version that could show it.
func JoinHistory(dir, older, settings string) (bool, error) {
	var isConfirmed C.bool
	err := takeError(C.memiavl_db_join_history(lendString(dir), lendString(older), lendString(settings), &isConfirmed))
	return bool(isConfirmed), err
}

func newStoreImport(begun *C.MemiavlStoreImport, failure *C.MemiavlError) (*StoreImport, error) {
	if failure != nil {
		return nil, takeError(failure)
	}
	i := &StoreImport{}
	i.handle.own(begun, func(begun *C.MemiavlStoreImport) { C.memiavl_store_import_free(begun) })
	return i, nil
}

// AddStore writes a store, if its nodes are an IAVL tree with this root. If an earlier import of the
// version has finished the store, nodes is not read.
func (i *StoreImport) AddStore(name string, root Hash, nodes io.Reader) error {
	return i.handle.shared(func(begun *C.MemiavlStoreImport) error {
		source := &stream{reader: nodes, buffer: make([]byte, 64<<10)}
		return source.run(func(context unsafe.Pointer) *C.MemiavlError {
			return C.memiavl_store_import_add(begun, lendString(name), fromHash(root), C.MemiavlRead(C.memiavlGoRead), context)
		})
	})
}

// Finish makes a database of the added stores, if they have this app hash. It closes the import,
// also on failure.
func (i *StoreImport) Finish(appHash Hash) error {
	begun := i.handle.take()
	if begun == nil {
		return ErrClosed
	}
	return takeError(C.memiavl_store_import_finish(begun, fromHash(appHash)))
}

// Close waits for running calls and releases the lock. Finished stores stay for the next import.
// It never fails, also when repeated or after Finish.
func (i *StoreImport) Close() error {
	C.memiavl_store_import_free(i.handle.take())
	return nil
}

// SetNodes makes a store the tree of a node stream, if that has this root. The store takes no other
// write in this block. It reports whether the log needs the tree's shape beside the net changes.
func (f *Fork) SetNodes(store string, nodes []byte, root Hash) (bool, error) {
	var hasShape C.bool
	err := f.call(func(fork *C.MemiavlFork) *C.MemiavlError {
		return C.memiavl_fork_set_nodes(fork, lendString(store), lend(nodes), fromHash(root), &hasShape)
	})
	return bool(hasShape), err
}
