//go:build go1.25

package multistore

import (
	"fmt"
	"io"
	"testing"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/snapshots"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
)

// The tests of this package also run on the other generation: scripts/store-v2.sh gives them its
// import paths. Only generation_test.go is written for each.

// rootStore is what ours and the stock store have in common.
type rootStore interface {
	types.CommitMultiStore
	types.Queryable
}

var (
	bank         = types.NewKVStoreKey("bank")
	pruneNothing = pruningtypes.NewPruningOptions(pruningtypes.PruningNothing)
)

// Snapshots, folds and loads of old versions all happen within a few blocks.
func eagerSettings() map[string]any {
	return map[string]any{"incremental-interval": 3, "full-interval": 10, "recent-versions": 2}
}

func newOurs(t testing.TB, config Config, keys ...types.StoreKey) *Store {
	if config.Dir == "" {
		config.Dir = t.TempDir()
	}
	store := New(config)
	t.Cleanup(func() { check(store.Close()) })
	return mount(store, keys...)
}

func newStock(db dbm.DB, keys ...types.StoreKey) *rootmulti.Store {
	store := emptyStock(db)
	// Before cosmossdk.io/store 1.1.2 pruning is never in the background.
	if pruner, ok := any(store).(interface{ SetIAVLSyncPruning(bool) }); ok {
		pruner.SetIAVLSyncPruning(true)
	}
	return mount(store, keys...)
}

func mount[S rootStore](store S, keys ...types.StoreKey) S {
	for _, key := range keys {
		store.MountStoreWithDB(key, kindOf(key), nil)
	}
	return store
}

func load[S rootStore](store S) S {
	check(store.LoadLatestVersion())
	return store
}

func committerOf(root rootStore, key types.StoreKey) types.Committer {
	return root.GetStore(key).(types.Committer)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func numbered(number int64) []byte { return fmt.Appendf(nil, "%06d", number) }

// commitBlocks adds a key to the bank store in each block, and sets "height" to the block's.
func commitBlocks(store rootStore, count int) (last types.CommitID) {
	for range count {
		height := numbered(store.LatestVersion() + 1)
		store.GetKVStore(bank).Set(height, height)
		store.GetKVStore(bank).Set([]byte("height"), height)
		last = store.Commit()
	}
	return last
}

func pairsOf(it types.Iterator, limit int) (pairs [][2][]byte) {
	defer it.Close()
	for ; it.Valid() && len(pairs) < limit; it.Next() {
		pairs = append(pairs, [2][]byte{it.Key(), it.Value()})
	}
	return pairs
}

func newManager(t testing.TB, store rootStore, extensions ...snapshottypes.ExtensionSnapshotter) *snapshots.Manager {
	chunks := must(snapshots.NewStore(dbm.NewMemDB(), t.TempDir()))
	manager := snapshots.NewManager(chunks, snapshottypes.SnapshotOptions{}, store, nil, log.NewNopLogger())
	check(manager.RegisterExtensions(extensions...))
	return manager
}

// transfer offers a snapshot and its chunks, as CometBFT does.
func transfer(snapshot *snapshottypes.Snapshot, from, to *snapshots.Manager) error {
	check(to.Restore(*snapshot))
	for index := range snapshot.Chunks {
		if done, err := to.RestoreChunk(must(from.LoadChunk(snapshot.Height, snapshot.Format, index))); done || err != nil {
			return err
		}
	}
	return io.ErrUnexpectedEOF
}
