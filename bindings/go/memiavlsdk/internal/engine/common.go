package engine

// Common has the methods of a multistore whose signatures are the same in both generations.
// Each multistore embeds it, so all that it exports is public API.
type Common struct {
	engine *Engine
	noCommitGuard
}

// Holder is a multistore of either generation.
type Holder interface{ held() *Engine }

// CommonOf returns the part of a multistore that holds e.
func CommonOf(e *Engine) Common { return Common{engine: e} }

// Of returns the engine of a multistore.
func Of(store Holder) *Engine { return store.held() }

func (c Common) held() *Engine { return c.engine }

// LoadLatestVersion opens the database, and makes the mounted stores usable.
func (c Common) LoadLatestVersion() error { return c.engine.Load(0, noUpgrades{}) }

// LoadVersion loads an earlier version, or for 0 the latest. Later versions stay, and commits
// must repeat them; [Common.RollbackToVersion] removes them.
func (c Common) LoadVersion(height int64) error { return c.engine.Load(height, noUpgrades{}) }

// LatestVersion returns the loaded version, or before a load the database's latest.
func (c Common) LatestVersion() int64 { return c.engine.LastCommitID().Version }

// EarliestVersion returns the oldest version that can be read, and 1 while there is none.
func (c Common) EarliestVersion() int64 { return c.engine.EarliestVersion() }

// WorkingHash returns the app hash that committing now would give.
func (c Common) WorkingHash() []byte { return c.engine.workingHash() }

// SetInitialVersion sets the version of the first commit. Once there is one, it does nothing.
func (c Common) SetInitialVersion(height int64) error { return c.engine.setInitialVersion(height) }

// RollbackToVersion removes the versions after target for good, and loads it.
//
// If the mounted stores are not that version's, because an upgrade was rolled back, the store is
// left for the caller to load with that upgrade.
func (c Common) RollbackToVersion(target int64) error { return c.engine.rollBack(target) }

// Prune deletes now what the settings and the pruning options do not keep, and returns its size in
// bytes. A running node does that after each memiavl snapshot.
func (c Common) Prune() (uint64, error) { return c.engine.Prune() }

// SetSnapshotInterval tells at which heights state-sync snapshots are taken. The last such
// version is held until [Common.PruneSnapshotHeight].
func (c Common) SetSnapshotInterval(interval uint64) { c.engine.snapshotInterval = interval }

// PruneSnapshotHeight tells that the snapshot at a height is done.
func (c Common) PruneSnapshotHeight(height int64) { c.engine.endSnapshot(height) }

// Close discards uncommitted writes, syncs the log and releases the database for good.
// Closing again does nothing.
//
// A running Snapshot or Restore fails. A restore that has all its items and is checking them keeps
// the directory locked until it is done, or the process exits.
func (c Common) Close() error { return c.engine.Close() }

// SetIAVLCacheSize does nothing: there is no node cache.
func (Common) SetIAVLCacheSize(int) {}

// SetIAVLDisableFastNode does nothing: there is no fast index.
func (Common) SetIAVLDisableFastNode(bool) {}

// SetIAVLSyncPruning does nothing: pruning follows each memiavl snapshot.
func (Common) SetIAVLSyncPruning(bool) {}

// SetIAVLFastNodeModuleWhitelist is in Osmosis's SDK. It does nothing: there is no fast index.
func (Common) SetIAVLFastNodeModuleWhitelist([]string) {}

// SetCommitSync is in Injective's SDK. It changes nothing: the setting "sync" decides, and its
// default must not be weakened by that SDK's.
func (c Common) SetCommitSync(sync bool) { c.engine.commitSync = sync }

// GetCommitSync returns what [Common.SetCommitSync] was given.
func (c Common) GetCommitSync() bool { return c.engine.commitSync }

// noCommitGuard has what Osmosis's SDK asks of every store that commits. There it holds up iavl's
// pruning, which the library does by itself.
type noCommitGuard struct{}

// SetCommitting does nothing.
func (noCommitGuard) SetCommitting() {}

// UnsetCommitting does nothing.
func (noCommitGuard) UnsetCommitting() {}
