package replica

import (
	"slices"
	"time"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
)

const (
	// The views that are held while they wait for their headers.
	maxWaiting = 16
	// Finding the earliest version lists all snapshots.
	earliestInterval = 5 * time.Second
)

// follower picks the version to serve from a database that another process writes.
type follower struct {
	dir, settings string
	// Nil without a light client.
	chain *headers.Chain

	db              *memiavl.DB
	latest, served  memiavl.Commit
	earliest        uint32
	earliestAt      time.Time
	mayBeRolledBack bool
	// Oldest first.
	waiting []waitingView
	// It holds until the database changes.
	contradiction error
}

type waitingView struct {
	*memiavl.View
	since time.Time
}

func commitOf(view *memiavl.View) memiavl.Commit {
	return memiavl.Commit{Version: view.Version(), AppHash: view.AppHash()}
}

func (f *follower) catchUp() (err error) {
	if f.db == nil {
		f.db, err = memiavl.Open(f.dir, memiavl.Options{ReadOnly: true, Settings: f.settings})
	} else {
		err = f.db.CatchUp()
	}
	if err != nil {
		return err
	}
	view, err := f.db.View()
	if err != nil {
		return err
	}
	if commitOf(view) == f.latest {
		return view.Close()
	}
	// The library does not tell of a rollback, and new blocks may hide one.
	if view.Version() != f.latest.Version+1 || !f.stillHas(f.latest) {
		f.mayBeRolledBack = true
	}
	f.latest, f.contradiction = commitOf(view), nil
	f.release(func(version uint32) bool { return version >= view.Version() })
	if f.waiting = append(f.waiting, waitingView{view, time.Now()}); len(f.waiting) > maxWaiting {
		oldest := f.waiting[0].Version()
		f.release(func(version uint32) bool { return version == oldest })
	}
	if f.chain != nil && time.Since(f.earliestAt) > earliestInterval {
		return f.findEarliest()
	}
	return nil
}

func (f *follower) findEarliest() error {
	earliest, err := f.db.EarliestVersion()
	if err == nil {
		f.earliest, f.earliestAt = max(earliest, 1), time.Now()
		floor := f.earliest
		// A pull may have jumped past the head, whose queries still need its header.
		if f.served.Version > 0 {
			floor = min(floor, f.served.Version)
		}
		f.chain.KeepFrom(int64(floor))
	}
	return err
}

func (f *follower) stillHas(commit memiavl.Commit) bool {
	view, err := f.db.ViewAt(commit.Version)
	if err != nil {
		return false
	}
	defer view.Close()
	return commitOf(view) == commit
}

func (f *follower) release(isDone func(version uint32) bool) {
	f.waiting = slices.DeleteFunc(f.waiting, func(view waitingView) bool {
		return isDone(view.Version()) && view.Close() == nil
	})
}

// close forgets the database, which the next catchUp opens again.
func (f *follower) close() {
	f.release(func(uint32) bool { return true })
	if f.db != nil {
		f.db.Close()
	}
	*f = follower{dir: f.dir, settings: f.settings, chain: f.chain, served: f.served, mayBeRolledBack: true}
}

// next has no head if the served one stays. It may give a head together with a fault after it.
func (f *follower) next() (served engine.Served, err error) {
	if f.chain != nil {
		served.Head, err = f.nextConfirmed()
	} else if f.latest != f.served && f.latest.Version > 0 {
		served.Head, err = f.db.View()
	}
	if served.Head != nil {
		f.served = commitOf(served.Head)
		f.release(func(version uint32) bool { return version <= f.served.Version })
		chain := f.chain
		served.Admit = func(view *memiavl.View) error { return confirm(chain, view) }
		served.DB, served.MayBeRolledBack, f.mayBeRolledBack = f.db, f.mayBeRolledBack, false
	}
	return served, err
}
