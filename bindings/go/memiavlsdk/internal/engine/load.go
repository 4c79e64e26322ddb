package engine

import (
	"fmt"
	"slices"

	"memiavl/bindings/go/memiavl"
)

// Upgrades is the SDK's StoreUpgrades, whose methods also take nil.
type Upgrades interface {
	IsAdded(name string) bool
	IsDeleted(name string) bool
	RenamedFrom(name string) string
}

type noUpgrades struct{}

func (noUpgrades) IsAdded(string) bool       { return false }
func (noUpgrades) IsDeleted(string) bool     { return false }
func (noUpgrades) RenamedFrom(string) string { return "" }

// Load loads a version, or for 0 the latest. The upgrades are part of the next commit.
func (e *Engine) Load(height int64, upgrades Upgrades) error {
	if e.loaded.Load().replica != nil {
		return e.loadReplica()
	}
	version, err := toVersion(height)
	if err != nil {
		return err
	}
	if err := e.checkFauxMounts(); err != nil {
		return err
	}
	db, err := e.open()
	if err != nil {
		return err
	}
	head, err := e.viewToLoad(db, version)
	if err != nil {
		return err
	}
	defer head.Close()
	changes, err := e.planChanges(head, upgrades)
	if err != nil {
		return err
	}
	last, err := e.commitOf(head)
	if err != nil {
		return err
	}
	next := &loaded{db: db, last: last, stores: map[string]Mounted{}}
	for name, mounted := range e.mounts {
		mounted.IsDeleted = mounted.Kind.isDurable() && upgrades.IsDeleted(name)
		if mounted.Store, err = mounted.Open(mounted.IsDeleted); err != nil {
			return err
		}
		next.stores[name] = mounted
	}
	if err := e.working.begin(head, changes); err != nil {
		return err
	}
	e.loaded.Store(next)
	e.config.Logger.Info("loaded", "dir", e.config.Dir, "version", head.Version(), "app_hash", last.AppHash.String())
	e.firstLoad.Do(func() {
		e.serveBlockTimes()
		e.warnOfPinnedIAVL()
		e.reportBranches()
	})
	return nil
}

func (e *Engine) viewToLoad(db *memiavl.DB, version uint32) (*memiavl.View, error) {
	if version > 0 {
		return db.ViewAt(version)
	}
	latest, err := LatestCommit(db)
	if err != nil {
		return nil, err
	}
	if latest.Version == 0 {
		// The stock store forgets an initial version that was never committed.
		if err := db.SetInitialVersion(e.initialVersion); err != nil {
			return nil, err
		}
	}
	return db.View()
}

// LatestCommit returns the version and the app hash that db has reached.
func LatestCommit(db *memiavl.DB) (memiavl.Commit, error) {
	view, err := db.View()
	if err != nil {
		return memiavl.Commit{}, err
	}
	defer view.Close()
	return memiavl.Commit{Version: view.Version(), AppHash: view.AppHash()}, nil
}

// storeChanges turn the stores of one version into those of the next.
type storeChanges struct {
	deleted []string
	added   []addedStore
}

type addedStore struct {
	name string
	// The store whose pairs it starts with, if it is a rename.
	copyOf string
}

func (e *Engine) planChanges(head *memiavl.View, upgrades Upgrades) (changes storeChanges, err error) {
	existing, err := head.Stores()
	if err != nil {
		return changes, err
	}
	var wanted, renamed []string
	for name, mounted := range e.mounts {
		if mounted.Kind.isDurable() && !upgrades.IsDeleted(name) {
			wanted = append(wanted, name)
		}
	}
	slices.Sort(wanted)

	for _, name := range wanted {
		from := upgrades.RenamedFrom(name)
		exists, isNew := slices.Contains(existing, name), upgrades.IsAdded(name) || from != ""
		switch {
		case exists && isNew:
			return changes, fmt.Errorf("the upgrade adds store %q, which version %d already has", name, head.Version())
		case exists:
			continue
		case !isNew && head.Version() > 0 && !e.isFaux:
			return changes, fmt.Errorf("store %q is mounted, and version %d has only %q; add it with StoreUpgrades",
				name, head.Version(), existing)
		case slices.Contains(wanted, from):
			return changes, fmt.Errorf("store %q is renamed to %q, and still mounted", from, name)
		case !slices.Contains(existing, from):
			from = ""
		}
		changes.added, renamed = append(changes.added, addedStore{name, from}), append(renamed, from)
	}

	// The stock store leaves out of its hash whatever is not mounted, upgrade or not.
	changes.deleted = slices.DeleteFunc(existing, func(name string) bool { return slices.Contains(wanted, name) })
	for _, name := range changes.deleted {
		if !upgrades.IsDeleted(name) && !slices.Contains(renamed, name) {
			e.config.Logger.Warn("a store is not mounted, so the next commit deletes it", "store", name)
		}
	}
	return changes, nil
}
