package memiavl

// #include "memiavl.h"
import "C"

import "errors"

// The kinds of error, for [errors.Is]. The message of each error has the details.
var (
	// ErrClosed is returned by a handle that has been closed, committed or merged.
	ErrClosed = errors.New("memiavl: the handle is closed")
	// ErrInvalid means a wrong argument or setting, or a call that is not allowed now.
	ErrInvalid = errors.New("memiavl: invalid argument")
	// ErrIO means that the operating system refused a file operation.
	ErrIO = errors.New("memiavl: a file operation failed")
	// ErrCorrupt means that stored bytes or a state-sync stream are damaged.
	ErrCorrupt = errors.New("memiavl: damaged data")
	// ErrNotFound means that the directory holds no database.
	ErrNotFound = errors.New("memiavl: no database")
	// ErrLocked means that another writer has the database open.
	ErrLocked = errors.New("memiavl: locked by another writer")
	// ErrUnknownStore means that no store has the name.
	ErrUnknownStore = errors.New("memiavl: unknown store")
	// ErrVersionUnavailable means that the version is pruned or not yet committed.
	ErrVersionUnavailable = errors.New("memiavl: version unavailable")
	// ErrStaleFork means that the state that the fork was taken from has changed.
	ErrStaleFork = errors.New("memiavl: stale fork")
	// ErrUnprovable is for an empty store, key or value, or a key next to one.
	ErrUnprovable = errors.New("memiavl: ICS-23 cannot prove this")
	// ErrAppHashMismatch means that the state does not have the expected app hash.
	ErrAppHashMismatch = errors.New("memiavl: app hash mismatch")
	// ErrNewerFormat means that a later release wrote the file.
	ErrNewerFormat = errors.New("memiavl: newer format")
	// ErrPoisoned means that an earlier error stops further writes. Reopen the database.
	ErrPoisoned = errors.New("memiavl: stopped by an earlier error")
	// ErrPanic is a bug in the library. Close the handle.
	ErrPanic = errors.New("memiavl: panic")
)

var kinds = map[C.uint32_t]error{
	C.MEMIAVL_CODE_INVALID:             ErrInvalid,
	C.MEMIAVL_CODE_IO:                  ErrIO,
	C.MEMIAVL_CODE_CORRUPT:             ErrCorrupt,
	C.MEMIAVL_CODE_NOT_FOUND:           ErrNotFound,
	C.MEMIAVL_CODE_LOCKED:              ErrLocked,
	C.MEMIAVL_CODE_UNKNOWN_STORE:       ErrUnknownStore,
	C.MEMIAVL_CODE_VERSION_UNAVAILABLE: ErrVersionUnavailable,
	C.MEMIAVL_CODE_STALE_FORK:          ErrStaleFork,
	C.MEMIAVL_CODE_UNPROVABLE:          ErrUnprovable,
	C.MEMIAVL_CODE_APP_HASH_MISMATCH:   ErrAppHashMismatch,
	C.MEMIAVL_CODE_NEWER_FORMAT:        ErrNewerFormat,
	C.MEMIAVL_CODE_POISONED:            ErrPoisoned,
	C.MEMIAVL_CODE_PANIC:               ErrPanic,
}

type libraryError struct {
	kind    error
	message string
}

func (e *libraryError) Error() string { return "memiavl: " + e.message }

func (e *libraryError) Unwrap() error { return e.kind }

func takeError(failure *C.MemiavlError) error {
	if failure == nil {
		return nil
	}
	defer C.memiavl_error_free(failure)
	return &libraryError{
		kind:    kinds[C.memiavl_error_code(failure)],
		message: C.GoString(C.memiavl_error_message(failure)),
	}
}
