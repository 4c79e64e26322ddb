package engine

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

// CommitID is the SDK's.
type CommitID struct {
	Version int64
	Hash    []byte
}

func (e *Engine) workingHash() []byte {
	if e.isFaux {
		// The stock store hashes only IAVL stores here, unlike in Commit.
		return emptyHash()
	}
	hash := must(withFork(&e.working, (*memiavl.Fork).AppHash))
	return hash[:]
}

// Commit makes the writes so far the next version, which by default is durable on return.
// The caller empties the stores that end with the block.
func (e *Engine) Commit() CommitID {
	defer e.stopwatch.MeasureSince("store", "iavl", "commit")
	defer e.relayEvents()
	next := *e.loaded.Load()
	e.reportPinnedIAVL(max(next.last.Version+1, e.initialVersion), e.working.changes.added)
	head := must(e.working.commit(next.db, e.blockTime()))
	if !e.committed {
		e.committed = true
		e.mark.clear(e.config.Logger)
	}
	next.last = must(e.commitOf(head))
	if e.snapshotInterval > 0 && uint64(head.Version())%e.snapshotInterval == 0 {
		e.holdForSnapshot(head)
	} else {
		head.Close()
	}

	for name, mounted := range next.stores {
		if mounted.IsDeleted {
			next.stores = maps.Clone(next.stores)
			delete(next.stores, name)
			delete(e.mounts, name)
		}
	}
	e.loaded.Store(&next)
	e.reportProblems(next.db)
	e.slow.warnIfDue()
	return e.LastCommitID()
}

// LastCommitID returns the loaded version. Before a load it opens the database and returns its
// latest; if that fails it returns version 0, and the load will say why.
func (e *Engine) LastCommitID() CommitID {
	state := e.loaded.Load()
	last := state.last
	if state.db == nil {
		db, err := e.open()
		if err == nil {
			last, err = LatestCommit(db)
		}
		if err != nil {
			return CommitID{Hash: emptyHash()}
		}
	}
	return CommitID{Version: int64(last.Version), Hash: last.AppHash[:]}
}

func emptyHash() []byte { return sha256.New().Sum(nil) }

// EarliestVersion is [Common.EarliestVersion].
func (e *Engine) EarliestVersion() int64 {
	db := e.DB()
	if db == nil {
		return 1
	}
	// The error is that of a closed database, which has no version to tell of.
	earliest, _ := db.EarliestVersion()
	return int64(max(earliest, 1))
}

func (e *Engine) setInitialVersion(height int64) error {
	version, err := toVersion(height)
	if err != nil {
		return err
	}
	e.initialVersion = version
	if state := e.loaded.Load(); state.db != nil && state.last.Version == 0 {
		return e.working.setInitialVersion(state.db, version)
	}
	return nil
}

func (e *Engine) rollBack(target int64) error {
	version, err := toVersion(target)
	if err != nil || version == 0 {
		return fmt.Errorf("cannot roll back to height %d", target)
	}
	db, err := e.open()
	if err != nil {
		return err
	}
	defer e.relayEvents()
	if err := db.Rollback(version); errors.Is(err, memiavl.ErrVersionUnavailable) && target < e.LastCommitID().Version {
		return fmt.Errorf("%w; %s", err, e.wayOutOfRollback(target))
	} else if err != nil {
		return err
	}
	e.loaded.Store(&loaded{})
	e.releaseViews()
	if err := e.Load(0, noUpgrades{}); err != nil {
		e.config.Logger.Warn("rolled back, but not loaded", "version", version, "err", err)
	}
	return nil
}

// The SDK's rollback command has rolled CometBFT back before it asks the store. Without --hard that
// keeps the last block, and applies it again at the next start.
func (e *Engine) wayOutOfRollback(target int64) string {
	const situation = "without --hard, the node starts as before; with it, the node needs an older state: "
	// Another rollback goes one height further.
	if db := e.config.StockDB; db != nil && stock.Retains(stock.SourceOf(db), target-1) {
		return situation + fmt.Sprintf("move %s away, set enable = false under [memiavl], run rollback --hard again, "+
			"and set enable = true", e.config.Dir)
	}
	return situation + fmt.Sprintf("move %s away, and restore height %d there from a backup; or move the whole data directory away, "+
		"except priv_validator_state.json, and state sync the node", e.config.Dir, target)
}
