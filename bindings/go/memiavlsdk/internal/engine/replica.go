package engine

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"memiavl/bindings/go/memiavl"
)

// Served is what an engine answers from while another process writes the database.
type Served struct {
	// DB is a read-only handle, which stays the caller's.
	DB *memiavl.DB
	// Head is the latest version for queries. The database may have later ones, or have lost it.
	Head *memiavl.View
	// Admit refuses an older version that must not be served.
	Admit func(*memiavl.View) error
	// MayBeRolledBack tells that the versions read so far may not be the database's any more.
	MayBeRolledBack bool
}

// replica is part of one [loaded], so a query that began before a rollback cannot leave its view to
// those that begin after it.
type replica struct {
	Served
	views *history
}

// Serve makes the engine read-only, and moves it to another version. It takes over the head.
// The first call must come before the load.
func (e *Engine) Serve(served Served) {
	next := *e.loaded.Load()
	before := next.replica
	next.db, next.last = served.DB, memiavl.Commit{Version: served.Head.Version(), AppHash: served.Head.AppHash()}
	next.replica = &replica{Served: served}
	if before == nil || served.MayBeRolledBack {
		next.replica.views = &history{collect: runtime.GC}
	} else {
		next.replica.views = before.views
	}
	e.loaded.Store(&next)
	if before != nil {
		before.Head.Close()
	}
	e.relayEvents()
}

// loadReplica takes any set of stores. The caller of Serve decides whether that is the chain's.
func (e *Engine) loadReplica() (err error) {
	next := *e.loaded.Load()
	next.stores = map[string]Mounted{}
	for name, mounted := range e.mounts {
		if mounted.Store, err = mounted.Open(false); err != nil {
			return err
		}
		next.stores[name] = mounted
	}
	e.loaded.Store(&next)
	return nil
}

// DurableStores returns the sorted names of the loaded stores that a version should have.
func (e *Engine) DurableStores() []string {
	stores := e.Stores()
	names := slices.DeleteFunc(keysOf(stores), func(name string) bool { return !stores[name].Kind.isDurable() })
	slices.Sort(names)
	return names
}

func (r *replica) viewAt(version uint32) (*memiavl.View, error) {
	if version == r.Head.Version() {
		// It is closed if the engine has moved on meanwhile.
		if view, err := r.Head.Clone(); err == nil {
			return view, nil
		}
	}
	view, err := r.DB.ViewAt(version)
	// After a rollback the handle reads no old version until it has caught up.
	if err != nil && !errors.Is(err, memiavl.ErrVersionUnavailable) && r.DB.CatchUp() == nil {
		view, err = r.DB.ViewAt(version)
	}
	if err != nil {
		return nil, err
	}
	if err := r.Admit(view); err != nil {
		return nil, errors.Join(err, view.Close())
	}
	return view, nil
}

func (r *replica) checkIsReached(version uint32) error {
	if latest := r.Head.Version(); version > latest {
		return fmt.Errorf("%w: height %d is after %d, the latest that is served", memiavl.ErrVersionUnavailable, version, latest)
	}
	return nil
}

// servedHead stands in for the block that is being written, which an application reads as it starts.
type servedHead struct{ engine *Engine }

func (s servedHead) view() (*memiavl.View, error) {
	state := s.engine.loaded.Load()
	return s.engine.viewAt(state, int64(state.last.Version))
}

// Get implements pairs.
func (s servedHead) Get(store string, key []byte) ([]byte, error) {
	view, err := s.view()
	if err != nil {
		return nil, err
	}
	return view.Get(store, key)
}

// Iterator implements pairs.
func (s servedHead) Iterator(store string, keys memiavl.Range) (*memiavl.Iterator, error) {
	view, err := s.view()
	if err != nil {
		return nil, err
	}
	return view.Iterator(store, keys)
}

// SetBrancher tells how the multistore makes its branch of a version.
func (e *Engine) SetBrancher(branch func(*Past) any) { e.branch = branch }

// Branch returns the SDK's CacheMultiStore of this version.
func (p *Past) Branch() any { return p.engine.branch(p) }

// Time returns the block time that is stored with this version, or the zero time.
func (p *Past) Time() (time.Time, error) { return p.view.Time() }
