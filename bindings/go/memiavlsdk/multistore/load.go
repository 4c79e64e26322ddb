package multistore

import (
	"fmt"
	"slices"

	"cosmossdk.io/store/mem"
	"cosmossdk.io/store/transient"
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavl"
)

// LoadLatestVersion opens the database, and makes the mounted stores usable.
func (s *Store) LoadLatestVersion() error { return s.LoadVersionAndUpgrade(0, nil) }

// LoadLatestVersionAndUpgrade also adds, renames and deletes stores, as part of the next commit.
func (s *Store) LoadLatestVersionAndUpgrade(upgrades *types.StoreUpgrades) error {
	return s.LoadVersionAndUpgrade(0, upgrades)
}

// LoadVersion loads an earlier version, or for 0 the latest. Later versions stay, and commits
// must repeat them; [Store.RollbackToVersion] removes them.
func (s *Store) LoadVersion(height int64) error { return s.LoadVersionAndUpgrade(height, nil) }

// LoadVersionAndUpgrade is [Store.LoadVersion] with upgrades.
func (s *Store) LoadVersionAndUpgrade(height int64, upgrades *types.StoreUpgrades) error {
	version, err := toVersion(height)
	if err != nil {
		return err
	}
	if err := s.checkFauxMounts(); err != nil {
		return err
	}
	db, err := s.open()
	if err != nil {
		return err
	}
	head, err := s.viewToLoad(db, version)
	if err != nil {
		return err
	}
	defer head.Close()
	changes, err := s.planChanges(head, upgrades)
	if err != nil {
		return err
	}
	last, err := s.commitOf(head)
	if err != nil {
		return err
	}
	next := &loaded{
		db:     db,
		last:   last,
		stores: map[types.StoreKey]types.CommitKVStore{},
		keys:   map[string]types.StoreKey{},
	}
	for key, kind := range s.mounts {
		next.keys[key.Name()] = key
		if next.stores[key], err = s.newStore(key, kind, upgrades); err != nil {
			return err
		}
	}
	if err := s.working.begin(head, changes); err != nil {
		return err
	}
	s.loaded.Store(next)
	s.config.Logger.Info("loaded", "dir", s.config.Dir, "version", head.Version(), "app_hash", last.AppHash.String())
	return nil
}

func (s *Store) viewToLoad(db *memiavl.DB, version uint32) (*memiavl.View, error) {
	if version > 0 {
		return db.ViewAt(version)
	}
	latest, err := latestCommit(db)
	if err != nil {
		return nil, err
	}
	if latest.Version == 0 {
		// The stock store forgets an initial version that was never committed.
		if err := db.SetInitialVersion(s.initialVersion); err != nil {
			return nil, err
		}
	}
	return db.View()
}

func latestCommit(db *memiavl.DB) (memiavl.Commit, error) {
	view, err := db.View()
	if err != nil {
		return memiavl.Commit{}, err
	}
	defer view.Close()
	return memiavl.Commit{Version: view.Version(), AppHash: view.AppHash()}, nil
}

// isDurable reports whether the database holds a store of this kind.
func isDurable(kind types.StoreType) bool {
	return kind == types.StoreTypeIAVL || kind == types.StoreTypeDB
}

// deletedStore stands in for a store that is mounted and deleted, until the next commit unmounts it.
type deletedStore struct{ *mem.Store }

func (deletedStore) GetStoreType() types.StoreType { return types.StoreTypeIAVL }

func (s *Store) newStore(key types.StoreKey, kind types.StoreType, upgrades *types.StoreUpgrades) (types.CommitKVStore, error) {
	_, isTransientKey := key.(*types.TransientStoreKey)
	_, isMemoryKey := key.(*types.MemoryStoreKey)
	switch {
	case isDurable(kind) && upgrades.IsDeleted(key.Name()):
		return deletedStore{mem.NewStore()}, nil
	case kind == types.StoreTypeIAVL:
		return &workingStore{kvStore{s, key.Name(), &s.working}}, nil
	case kind == types.StoreTypeDB:
		return &fauxStore{workingStore{kvStore{s, key.Name(), &s.working}}}, nil
	case kind == types.StoreTypeTransient && isTransientKey:
		return transient.NewStore(), nil
	case kind == types.StoreTypeMemory && isMemoryKey:
		return mem.NewStore(), nil
	}
	return nil, fmt.Errorf("cannot mount store %q as %v with a %T: memiavl takes IAVL or DB stores, "+
		"and transient and memory stores with keys of their own kind", key.Name(), kind, key)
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

func (s *Store) planChanges(head *memiavl.View, upgrades *types.StoreUpgrades) (changes storeChanges, err error) {
	existing, err := head.Stores()
	if err != nil {
		return changes, err
	}
	var wanted, renamed []string
	for key, kind := range s.mounts {
		if isDurable(kind) && !upgrades.IsDeleted(key.Name()) {
			wanted = append(wanted, key.Name())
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
		case !isNew && head.Version() > 0 && !s.isFaux:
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
			s.config.Logger.Warn("a store is not mounted, so the next commit deletes it", "store", name)
		}
	}
	return changes, nil
}
