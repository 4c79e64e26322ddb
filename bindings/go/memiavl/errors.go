package memiavl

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

type libraryError struct {
	kind    error
	message string
}

func (e *libraryError) Error() string { return "memiavl: " + e.message }

func (e *libraryError) Unwrap() error { return e.kind }
