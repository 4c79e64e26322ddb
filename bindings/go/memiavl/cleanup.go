//go:build go1.24

package memiavl

import "runtime"

type cleanup = runtime.Cleanup

func addCleanup[P comparable](owner *handle[P], free func(P), pointer P) cleanup {
	return runtime.AddCleanup(owner, free, pointer)
}
