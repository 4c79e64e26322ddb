//go:build !go1.24

package memiavl

import "runtime"

// cleanup stands in for runtime.Cleanup, which came with Go 1.24. Only its owner refers to the
// function, so the two become garbage together.
type cleanup struct{ free *func() }

func addCleanup[P comparable](_ *handle[P], free func(P), pointer P) cleanup {
	run := func() { free(pointer) }
	runtime.SetFinalizer(&run, func(run *func()) { (*run)() })
	return cleanup{&run}
}

func (c cleanup) Stop() {
	if c.free != nil {
		runtime.SetFinalizer(c.free, nil)
	}
}
