package engine

import (
	"runtime"
	"sync/atomic"

	"memiavl/bindings/go/memiavl"
)

// keptView stands in for a weak pointer before Go 1.24. It lets go of its view at the next
// collection, whether or not that is in use. So an idle view lasts one collection longer, and a
// busy version may be loaded once more after each.
type keptView struct{ view atomic.Pointer[memiavl.View] }

func keepUntilCollection(view *memiavl.View) *keptView {
	kept := &keptView{}
	kept.view.Store(view)
	// It is garbage from the start, so the next collection runs its finalizer.
	type trigger struct{ kept *keptView }
	runtime.SetFinalizer(&trigger{kept}, func(t *trigger) { t.kept.view.Store(nil) })
	return kept
}

func (k *keptView) Value() *memiavl.View { return k.view.Load() }
