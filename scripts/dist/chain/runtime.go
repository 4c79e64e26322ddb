//go:build runtimechecks

package main

/*
#cgo LDFLAGS: -L${SRCDIR} -lneighbour -Wl,-wrap,clock_gettime
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <time.h>

bool neighbour_catches_its_panic(void);

// Rust panics if the clock fails. That is a way to a real panic in the library.
static _Thread_local bool clock_fails_once;
static void break_clock(void) { clock_fails_once = true; }

int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time) {
    if (!clock_fails_once) {
        return __real_clock_gettime(clock, time);
    }
    clock_fails_once = false;
    errno = EINVAL;
    return -1;
}

static size_t stack_size(void) {
    pthread_attr_t thread;
    size_t size = 0;
    if (pthread_getattr_np(pthread_self(), &thread) == 0) {
        pthread_attr_getstacksize(&thread, &size);
        pthread_attr_destroy(&thread);
    }
    return size;
}
*/
import "C"

import (
	"errors"
	"fmt"
	"runtime"

	"memiavl/bindings/go/memiavl"
)

func init() {
	// Keeps main on the first thread, and so every other goroutine on a thread that Go has made.
	runtime.LockOSThread()
	checks = append(checks, stacksAreLargeEnough, neighbourCatchesItsPanic, ourPanicBecomesAnError)
}

func stacksAreLargeEnough(*memiavl.DB) error {
	sizes := make(chan C.size_t)
	go func() { sizes <- C.stack_size() }()
	if size := <-sizes; size < 2<<20 {
		return fmt.Errorf("Go's threads have stacks of only %d bytes", size)
	}
	return nil
}

func neighbourCatchesItsPanic(*memiavl.DB) error {
	if !C.neighbour_catches_its_panic() {
		return errors.New("the other Rust library did not catch its panic")
	}
	return nil
}

func ourPanicBecomesAnError(db *memiavl.DB) error {
	block := must(db.Fork())
	C.break_clock()
	if _, err := db.Commit(block); !errors.Is(err, memiavl.ErrPanic) {
		return fmt.Errorf("a panic in the library gives %v", err)
	}
	// The handle is of no use now, and closing it says so.
	if err := db.Close(); !errors.Is(err, memiavl.ErrPanic) {
		return fmt.Errorf("closing after a panic gives %v", err)
	}
	return nil
}
