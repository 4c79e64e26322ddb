package multistore

import (
	"fmt"
	"maps"
	"runtime"
	"sync"
	"weak"

	"memiavl/bindings/go/memiavl"
)

// After this many versions that Go's own collections have not freed, one is forced.
const maxIdleVersions = 16

// history gives out the views under versioned stores, which the SDK never closes.
//
// All stores of a version share one view, and the garbage collector closes it when the last is
// gone. The collector does not see the memory that a view holds, so it is run when they pile up.
type history struct {
	lock  sync.Mutex
	views map[uint32]weak.Pointer[memiavl.View]
	// How many views were still in use after the last forced collection.
	inUse      int
	collecting bool
}

// viewAt returns a committed version, which the caller must not close.
func (s *Store) viewAt(state *loaded, height int64) (*memiavl.View, error) {
	version, err := toVersion(height)
	switch {
	case err != nil:
		return nil, err
	case version == 0:
		return nil, fmt.Errorf("%w: height 0 has no state", memiavl.ErrVersionUnavailable)
	case state.db == nil:
		return nil, errNotLoaded
	}
	if view := s.history.find(version); view != nil {
		return view, nil
	}
	// Without the lock, as loading an old version must not hold up queries of the latest.
	view, err := state.db.ViewAt(version)
	if err != nil {
		return nil, err
	}
	return s.history.share(view), nil
}

func (h *history) find(version uint32) *memiavl.View {
	h.lock.Lock()
	defer h.lock.Unlock()
	return h.views[version].Value()
}

func (h *history) share(view *memiavl.View) *memiavl.View {
	h.lock.Lock()
	defer h.lock.Unlock()
	if shared := h.views[view.Version()].Value(); shared != nil {
		view.Close()
		return shared
	}
	if h.views == nil {
		h.views = map[uint32]weak.Pointer[memiavl.View]{}
	}
	h.views[view.Version()] = weak.Make(view)
	if h.inUse = min(h.inUse, h.sweep()); len(h.views) > h.inUse+maxIdleVersions && !h.collecting {
		// This query waits, which also slows a client that walks through the heights.
		h.collecting = true
		h.lock.Unlock()
		runtime.GC()
		h.lock.Lock()
		h.inUse, h.collecting = h.sweep(), false
	}
	return view
}

// sweep returns how many views are left.
func (h *history) sweep() int {
	maps.DeleteFunc(h.views, func(_ uint32, view weak.Pointer[memiavl.View]) bool { return view.Value() == nil })
	return len(h.views)
}

func (h *history) close() {
	h.lock.Lock()
	defer h.lock.Unlock()
	for _, shared := range h.views {
		if view := shared.Value(); view != nil {
			view.Close()
		}
	}
	h.views = nil
}
