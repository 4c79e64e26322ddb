package engine

import (
	"fmt"
	"sync"
	"time"

	"memiavl/bindings/go/memiavl"
)

// A view's weight is a guess at what it holds. One that is read through the history index weighs 1.
const (
	// A replay takes memory for as long as it runs, and the library does not say whether there was one.
	loadTimePerWeight = 500 * time.Microsecond
	maxWeight         = 64
	// So close to the latest, a version loads at once, and then holds nodes that later blocks replace.
	recentVersions = 16
	recentWeight   = 16

	// When the views that may be idle weigh this much, a collection starts in the background,
	collectAtWeight = 256
	// and at this much, queries of further old versions wait for it.
	waitAtWeight = 1024
)

// history gives out the views under versioned stores, which the SDK never closes.
//
// All stores of a version share one view, and the garbage collector closes it when the last is
// gone. The collector does not see the memory that a view holds, so it is run when they pile up.
type history struct {
	collect func()

	lock  sync.Mutex
	views map[uint32]*sharedView
	// The view of a running state-sync snapshot, whose extensions read it last. It may be pruned by then.
	exported *memiavl.View
	// That of all views, with those that Go's own collections have freed since the last sweep.
	weight int
	// Closed at the end of the running collection; nil if there is none.
	collected chan struct{}
}

// weakView does not keep its view from the garbage collector, and gives nil once that has it.
type weakView interface{ Value() *memiavl.View }

type sharedView struct {
	view weakView
	// 0 once the view has outlived a forced collection: it is in use, so waiting would not free it.
	weight int
}

// Past is a committed version. It is held until this, and all its stores, are garbage.
type Past struct {
	engine *Engine
	view   *memiavl.View
}

// Past returns nil in faux Merkle mode, where the stock store gives the working state for any height.
func (e *Engine) Past(height int64) (*Past, error) {
	if e.isFaux {
		return nil, nil
	}
	state := e.loaded.Load()
	if e.deadline.isOld(height, state.last.Version) {
		defer e.slow.note(slowOpening, height, e.slow.now())
	}
	view, err := e.viewAt(state, height)
	if err != nil {
		return nil, err
	}
	return &Past{e, view}, nil
}

// ForgetViews closes those of all old versions.
func (e *Engine) ForgetViews() { e.history.close() }

// viewAt returns a committed version, which the caller must not close.
func (e *Engine) viewAt(state *loaded, height int64) (*memiavl.View, error) {
	version, err := toVersion(height)
	switch {
	case err != nil:
		return nil, err
	case version == 0:
		return nil, fmt.Errorf("%w: height 0 has no state", memiavl.ErrVersionUnavailable)
	case state.db == nil:
		return nil, errNotLoaded
	}
	views, open := &e.history, state.db.ViewAt
	if replica := state.replica; replica != nil {
		if err := replica.checkIsReached(version); err != nil {
			return nil, err
		}
		views, open = replica.views, replica.viewAt
	}
	if view := views.find(version); view != nil {
		return view, nil
	}
	// Recent versions come no faster than blocks, so they need not wait.
	isRecent := int64(state.last.Version)-height < recentVersions
	if !isRecent {
		views.awaitRoom()
	}
	// Without the lock, as loading an old version must not hold up queries of the latest.
	start := time.Now()
	view, err := open(version)
	if err != nil {
		return nil, err
	}
	return views.share(view, weigh(time.Since(start), isRecent)), nil
}

func weigh(loadTime time.Duration, isRecent bool) int {
	weight := int(min(1+loadTime/loadTimePerWeight, maxWeight))
	if isRecent {
		return max(weight, recentWeight)
	}
	return weight
}

func (h *history) find(version uint32) *memiavl.View {
	h.lock.Lock()
	defer h.lock.Unlock()
	if h.exported != nil && h.exported.Version() == version {
		return h.exported
	}
	return h.views[version].value()
}

// holdExported takes over view.
func (h *history) holdExported(view *memiavl.View) {
	shared := h.share(view, recentWeight)
	h.lock.Lock()
	defer h.lock.Unlock()
	// Unless the store has been loaded again meanwhile, and may have another state at that version.
	if h.views != nil {
		h.exported = shared
	}
}

func (h *history) releaseExported(height int64) {
	h.lock.Lock()
	defer h.lock.Unlock()
	if h.exported != nil && int64(h.exported.Version()) == height {
		h.exported = nil
	}
}

func (s *sharedView) value() *memiavl.View {
	if s == nil {
		return nil
	}
	return s.view.Value()
}

func (h *history) awaitRoom() {
	h.lock.Lock()
	defer h.lock.Unlock()
	for h.weight >= waitAtWeight {
		collected := h.collected
		h.lock.Unlock()
		<-collected
		h.lock.Lock()
	}
}

// share takes over view, and returns the one that all readers of its version use.
func (h *history) share(view *memiavl.View, weight int) *memiavl.View {
	shared := h.add(view, weight)
	if shared != view {
		view.Close()
	}
	return shared
}

func (h *history) add(view *memiavl.View, weight int) *memiavl.View {
	h.lock.Lock()
	defer h.lock.Unlock()
	if shared := h.views[view.Version()].value(); shared != nil {
		return shared
	}
	if h.views == nil {
		h.views = map[uint32]*sharedView{}
	}
	h.views[view.Version()] = &sharedView{makeWeak(view), weight}
	h.weight += weight
	h.collectIfDue()
	return view
}

// collectIfDue needs the lock.
func (h *history) collectIfDue() {
	if h.weight < collectAtWeight || h.collected != nil {
		return
	}
	// Go's own collections may have done most of the work.
	if h.sweep(); h.weight < collectAtWeight/2 {
		return
	}
	covered := make([]*sharedView, 0, len(h.views))
	for _, shared := range h.views {
		covered = append(covered, shared)
	}
	h.collected = make(chan struct{})
	go func() {
		h.collect()
		h.lock.Lock()
		defer h.lock.Unlock()
		for _, shared := range covered {
			shared.weight = 0
		}
		h.sweep()
		close(h.collected)
		h.collected = nil
		h.collectIfDue()
	}()
}

// sweep must not run during a forced collection, which would keep every view that it looks at.
func (h *history) sweep() {
	h.weight = 0
	for version, shared := range h.views {
		if shared.value() == nil {
			delete(h.views, version)
		} else {
			h.weight += shared.weight
		}
	}
}

func (h *history) close() {
	h.lock.Lock()
	views, exported := h.views, h.exported
	h.views, h.exported, h.weight = nil, nil, 0
	h.lock.Unlock()
	if exported != nil {
		exported.Close()
	}
	// Without the lock, as closing a view waits for its proofs, which may be replaying.
	for _, shared := range views {
		if view := shared.value(); view != nil {
			view.Close()
		}
	}
}
