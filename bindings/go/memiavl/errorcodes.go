package memiavl

// #include "memiavl.h"
import "C"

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
