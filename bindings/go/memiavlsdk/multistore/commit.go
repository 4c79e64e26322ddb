package multistore

import (
	"crypto/sha256"
	"fmt"
	"maps"

	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavl"
)

// WorkingHash returns the app hash that committing now would give.
func (s *Store) WorkingHash() []byte {
	if s.isFaux {
		// The stock store hashes only IAVL stores here, unlike in Commit.
		return emptyHash()
	}
	hash := must(withFork(&s.working, (*memiavl.Fork).AppHash))
	return hash[:]
}

// Commit makes the writes so far the next version, which by default is durable on return.
func (s *Store) Commit() types.CommitID {
	defer s.metrics.MeasureSince("store", "iavl", "commit")
	defer s.relayEvents()
	next := *s.loaded.Load()
	head := must(s.working.commit(next.db))
	if !s.committed {
		s.committed = true
		s.mark.clear(s.config.Logger)
	}
	next.last = must(s.commitOf(head))
	if s.snapshotInterval > 0 && uint64(head.Version())%s.snapshotInterval == 0 {
		s.holdForSnapshot(head)
	} else {
		head.Close()
	}

	for key, store := range next.stores {
		if _, isDeleted := store.(deletedStore); isDeleted {
			next.stores, next.keys = maps.Clone(next.stores), maps.Clone(next.keys)
			delete(next.stores, key)
			delete(next.keys, key.Name())
			delete(s.mounts, key)
		} else if store.GetStoreType() == types.StoreTypeTransient {
			store.Commit()
		}
	}
	s.loaded.Store(&next)
	s.reportProblems(next.db)
	return s.LastCommitID()
}

// LastCommitID returns the loaded version. Before a load it opens the database and returns its
// latest; if that fails it returns version 0, and the load will say why.
func (s *Store) LastCommitID() types.CommitID {
	state := s.loaded.Load()
	last := state.last
	if state.db == nil {
		db, err := s.open()
		if err == nil {
			last, err = latestCommit(db)
		}
		if err != nil {
			return types.CommitID{Hash: emptyHash()}
		}
	}
	return types.CommitID{Version: int64(last.Version), Hash: last.AppHash[:]}
}

func emptyHash() []byte { return sha256.New().Sum(nil) }

// LatestVersion is the version of [Store.LastCommitID].
func (s *Store) LatestVersion() int64 { return s.LastCommitID().Version }

// SetInitialVersion sets the version of the first commit. Once there is one, it does nothing.
func (s *Store) SetInitialVersion(height int64) error {
	version, err := toVersion(height)
	if err != nil {
		return err
	}
	s.initialVersion = version
	if state := s.loaded.Load(); state.db != nil && state.last.Version == 0 {
		return s.working.setInitialVersion(state.db, version)
	}
	return nil
}

// RollbackToVersion removes the versions after target for good, and loads it.
//
// If the mounted stores are not that version's, because an upgrade was rolled back, the store is
// left for the caller to load with that upgrade.
func (s *Store) RollbackToVersion(target int64) error {
	version, err := toVersion(target)
	if err != nil || version == 0 {
		return fmt.Errorf("cannot roll back to height %d", target)
	}
	db, err := s.open()
	if err != nil {
		return err
	}
	defer s.relayEvents()
	if err := db.Rollback(version); err != nil {
		return err
	}
	s.loaded.Store(&loaded{})
	s.releaseViews()
	if err := s.LoadLatestVersion(); err != nil {
		s.config.Logger.Warn("rolled back, but not loaded", "version", version, "err", err)
	}
	return nil
}
