package memiavl

// #include "memiavl.h"
import "C"

import "time"

func fromTime(t time.Time) C.MemiavlTime {
	return C.MemiavlTime{seconds: C.int64_t(t.Unix()), nanos: C.uint32_t(t.Nanosecond()), is_set: C.bool(!t.IsZero())}
}

// SetTime gives the block a time, which is stored with it and changes no hash. The zero time sets none.
func (f *Fork) SetTime(t time.Time) error {
	return f.call(func(fork *C.MemiavlFork) *C.MemiavlError { return C.memiavl_fork_set_time(fork, fromTime(t)) })
}

// SetTime gives the imported version the time of its block. The zero time sets none.
func (i *StoreImport) SetTime(t time.Time) error {
	return i.handle.shared(func(begun *C.MemiavlStoreImport) error {
		return takeError(C.memiavl_store_import_set_time(begun, fromTime(t)))
	})
}

// Time returns the time of the version's block in UTC, or the zero time if it was given none.
func (v *View) Time() (time.Time, error) {
	var found C.MemiavlTime
	err := v.call(func(view *C.MemiavlView) *C.MemiavlError { return C.memiavl_view_time(view, &found) })
	if err != nil || !found.is_set {
		return time.Time{}, err
	}
	return time.Unix(int64(found.seconds), int64(found.nanos)).UTC(), nil
}
