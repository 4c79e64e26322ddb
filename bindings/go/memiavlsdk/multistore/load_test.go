//go:build go1.25

package multistore

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"testing"

	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

func TestRenameCopiesAsInTheStockVector(t *testing.T) {
	dir, account, renamed := t.TempDir(), types.NewKVStoreKey("acc"), types.NewKVStoreKey("auth")
	store := load(newOurs(t, Config{Dir: dir}, account, bank))
	keys := map[string]types.StoreKey{"acc": account, "auth": renamed, "bank": bank}
	for line := range bytes.Lines(must(os.ReadFile(repository + "/testdata/rename-stock-sdk.jsonl"))) {
		var block struct {
			Version int64
			AppHash string `json:"app_hash"`
			Changes map[string][]struct {
				Key, Value string
				Delete     bool
			}
		}
		if check(json.Unmarshal(line, &block)); block.Version == 7 {
			check(store.Close())
			store = newOurs(t, Config{Dir: dir}, renamed, bank)
			check(store.LoadLatestVersionAndUpgrade(&types.StoreUpgrades{Renamed: []types.StoreRename{{OldKey: "acc", NewKey: "auth"}}}))
		}
		for name, changes := range block.Changes {
			for _, change := range changes {
				if kv, key := store.GetKVStore(keys[name]), must(hex.DecodeString(change.Key)); change.Delete {
					kv.Delete(key)
				} else {
					kv.Set(key, must(hex.DecodeString(change.Value)))
				}
			}
		}
		require.Equal(t, types.CommitID{Version: block.Version, Hash: must(hex.DecodeString(block.AppHash))}, store.Commit())
	}
	require.Greater(t, store.LatestVersion(), int64(7))
}

func TestRenameOfALargeStoreKeepsItsOrder(t *testing.T) {
	renamed := types.NewKVStoreKey("renamed")
	upgrades := &types.StoreUpgrades{Renamed: []types.StoreRename{{OldKey: "bank", NewKey: "renamed"}}}
	dir, db := t.TempDir(), dbm.NewMemDB()
	before := newOurs(t, Config{Dir: dir}, bank)
	for _, store := range []rootStore{load(before), load(newStock(db, bank))} {
		for number := range int64(40) {
			store.GetKVStore(bank).Set(numbered(-number), make([]byte, engine.LargeBatchBytes/30))
		}
		store.Commit()
	}
	check(before.Close())
	ours, stock := newOurs(t, Config{Dir: dir}, renamed), newStock(db, renamed)
	check(ours.LoadLatestVersionAndUpgrade(upgrades))
	check(stock.LoadLatestVersionAndUpgrade(upgrades))
	require.Equal(t, stock.Commit(), ours.Commit())
}

func TestWrongStoresAreRefusedByName(t *testing.T) {
	dir, other := t.TempDir(), types.NewKVStoreKey("other")
	store := load(newOurs(t, Config{Dir: dir}, bank))
	committed := commitBlocks(store, 1)
	mount(store, other)
	for message, upgrades := range map[string]*types.StoreUpgrades{
		`store "other" is mounted, and version 1 has only ["bank"]`: nil,
		`adds store "bank", which version 1 already has`:            {Added: []string{"bank", "other"}},
		`store "bank" is renamed to "other", and still mounted`:     {Renamed: []types.StoreRename{{OldKey: "bank", NewKey: "other"}}},
	} {
		require.ErrorContains(t, store.LoadLatestVersionAndUpgrade(upgrades), message)
		require.Equal(t, committed.Hash, store.WorkingHash())
	}
	require.Panics(t, func() { mount(store, types.NewKVStoreKey("bank")) })

	nested := newOurs(t, Config{})
	nested.MountStoreWithDB(bank, types.StoreTypeMulti, nil)
	require.ErrorContains(t, nested.LoadLatestVersion(), `cannot mount store "bank" as StoreTypeMulti`)
	require.ErrorContains(t, newOurs(t, Config{}, types.NewKVStoreKey("a/b")).LoadLatestVersion(), `"a/b" cannot name a store`)
	require.ErrorIs(t, newOurs(t, Config{Dir: dir}, bank).LoadLatestVersion(), memiavl.ErrLocked)
}

func TestInitialVersionCanFollowTheFirstWrites(t *testing.T) {
	ours, stock := load(newOurs(t, Config{}, bank)), load(newStock(dbm.NewMemDB(), bank))
	for _, store := range []rootStore{ours, stock} {
		kv := store.GetKVStore(bank)
		for number := range int64(5) {
			kv.Get(numbered(0))
			kv.Set(numbered(-number), numbered(number))
		}
		check(store.SetInitialVersion(50))
		check(store.SetInitialVersion(100))
	}
	require.Equal(t, stock.Commit(), ours.Commit())
	require.EqualValues(t, 100, ours.LatestVersion())
	require.Error(t, ours.SetInitialVersion(1<<32))
}

func TestUncommittedInitialVersionIsForgotten(t *testing.T) {
	config := Config{Dir: t.TempDir()}
	store := load(newOurs(t, config, bank))
	check(store.SetInitialVersion(100))
	check(store.Close())
	require.EqualValues(t, 1, load(newOurs(t, config, bank)).Commit().Version)
}

func TestOldVersionCanOnlyBeCommittedAgainUnchanged(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	third, fifth := commitBlocks(store, 3), commitBlocks(store, 2)
	check(store.LoadVersion(2))
	require.Equal(t, numbered(2), store.GetKVStore(bank).Get([]byte("height")))
	require.Equal(t, third, commitBlocks(store, 1))
	require.Panics(t, func() { store.Commit() })
	require.Equal(t, fifth, commitBlocks(store, 2))
	require.EqualValues(t, 6, commitBlocks(store, 1).Version)
	require.ErrorIs(t, store.LoadVersion(7), memiavl.ErrVersionUnavailable)
	require.ErrorIs(t, store.LoadVersion(-1), memiavl.ErrVersionUnavailable)
}

func TestUpgradeCanBeRolledBackAndRepeated(t *testing.T) {
	store, added := load(newOurs(t, Config{}, bank)), types.NewKVStoreKey("added")
	before, upgrades := commitBlocks(store, 2), &types.StoreUpgrades{Added: []string{"added"}}
	check(mount(store, added).LoadLatestVersionAndUpgrade(upgrades))
	upgraded := commitBlocks(store, 1)
	require.Nil(t, must(store.CacheMultiStoreWithVersion(2)).GetKVStore(added).Get([]byte("height")))

	require.Error(t, store.RollbackToVersion(0))
	require.ErrorIs(t, store.RollbackToVersion(4), memiavl.ErrVersionUnavailable)
	require.NoError(t, store.RollbackToVersion(2))
	require.Equal(t, before, store.LastCommitID())
	check(store.LoadLatestVersionAndUpgrade(upgrades))
	require.Equal(t, upgraded, commitBlocks(store, 1))
}

func TestPruningOptionsSayWhatIsKept(t *testing.T) {
	for name, test := range map[string]struct {
		pruning  pruningtypes.PruningOptions
		settings map[string]any
		earliest int64
	}{
		"nothing":    {pruneNothing, nil, 1},
		"default":    {pruningtypes.NewPruningOptions(pruningtypes.PruningDefault), nil, 1},
		"custom":     {pruningtypes.NewCustomPruningOptions(22, 10), nil, 35},
		"everything": {pruningtypes.NewPruningOptions(pruningtypes.PruningEverything), nil, 55},
		"overridden": {pruneNothing, map[string]any{"snapshot-keep-recent": 2}, 50},
	} {
		t.Run(name, func(t *testing.T) {
			settings := map[string]any{"recent-versions": 0, "incremental-trees": []string{"none"}}
			for key, value := range test.settings {
				settings[key] = value
			}
			store := newOurs(t, Config{Settings: settings}, bank)
			// This opens the database before the options are known.
			store.LatestVersion()
			store.SetPruning(test.pruning)
			for load(store); store.LatestVersion() < 60; check(store.engine.DB().Snapshot(memiavl.SnapshotAuto)) {
				commitBlocks(store, 5)
			}
			kept := must(store.CacheMultiStoreWithVersion(test.earliest))
			require.Equal(t, numbered(test.earliest), kept.GetKVStore(bank).Get([]byte("height")))
			_, err := store.CacheMultiStoreWithVersion(test.earliest - 1)
			require.ErrorIs(t, err, memiavl.ErrVersionUnavailable)
		})
	}
}
