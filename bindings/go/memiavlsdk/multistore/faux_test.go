package multistore

import (
	"math/rand"
	"path/filepath"
	"testing"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func mountFaux[S rootStore](store S, keys ...types.StoreKey) S {
	for _, key := range keys {
		store.MountStoreWithDB(key, types.StoreTypeDB, nil)
	}
	return store
}

// simulate returns all that it sees of a store during some random blocks.
func simulate(store rootStore, keys []types.StoreKey, seed int64) (seen []any) {
	random := rand.New(rand.NewSource(seed))
	look := func(root types.MultiStore) {
		for _, key := range append([]types.StoreKey{transientKey}, keys...) {
			kv := root.GetKVStore(key)
			seen = append(seen, kv.GetStoreType(), kv.Get(numbered(random.Int63n(30))), pairsOf(kv.ReverseIterator(nil, nil), 100))
		}
	}
	seen = append(seen, store.LastCommitID())
	for block := 0; block < 6; block++ {
		branch := store.CacheMultiStore()
		branch.GetKVStore(transientKey).Set(numbered(0), numbered(1))
		for write := 0; write < 30; write++ {
			kv, key := branch.GetKVStore(keys[random.Intn(len(keys))]), numbered(random.Int63n(30))
			if random.Intn(3) == 0 {
				kv.Delete(key)
			} else {
				kv.Set(key, numbered(random.Int63n(1000))[random.Intn(7):])
			}
		}
		branch.Write()
		look(must(store.CacheMultiStoreWithVersion(1)))
		seen = append(seen, store.WorkingHash(), store.Commit(), store.LastCommitID())
		look(store)
		one := committerOf(store, keys[0])
		_, err := store.Query(&types.RequestQuery{Path: "/" + keys[0].Name() + "/key", Data: numbered(1), Prove: block%2 == 0})
		_, code, _ := errorsmod.ABCIInfo(err, false)
		seen = append(seen, one.WorkingHash(), one.LastCommitID(), one.Commit(), code)
	}
	return seen
}

func TestFauxStoresBehaveAsTheStockStores(t *testing.T) {
	config, stockDB := Config{Dir: filepath.Join(t.TempDir(), "db"), StockDB: dbm.NewMemDB()}, dbm.NewMemDB()
	acc, added := types.NewKVStoreKey("acc"), types.NewKVStoreKey("added")
	for restart, keys := range [][]types.StoreKey{{bank, acc}, {bank, acc}, {added, bank, acc}, {added, bank}} {
		ours := load(mountFaux(newOurs(t, config, transientKey), keys...))
		stock := load(mountFaux(newStock(stockDB, transientKey), keys...))
		require.Equal(t, simulate(stock, keys, int64(restart)), simulate(ours, keys, int64(restart)))
		for _, store := range []rootStore{stock, ours} {
			require.ErrorIs(t, store.Snapshot(1, nil), types.ErrLogic)
		}
		check(ours.Close())
	}
}

func TestFauxStoresLeaveTheNodesOwnDatabaseAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "db")
	node := load(newOurs(t, Config{Dir: dir}, bank))
	last := commitBlocks(node, 3)
	check(node.Close())

	faux := newOurs(t, Config{Dir: dir, StockDB: dbm.NewMemDB()})
	require.Equal(t, last, faux.LastCommitID(), "this opens the node's database")
	require.EqualValues(t, 1, commitBlocks(load(mountFaux(faux, bank)), 1).Version)
	require.Equal(t, last, load(newOurs(t, Config{Dir: dir}, bank)).LastCommitID())

	own := must(filepath.Glob(dir + ".faux-*"))
	require.Len(t, own, 1)
	db := must(memiavl.Open(own[0], memiavl.Options{ReadOnly: true}))
	defer db.Close()
	require.Equal(t, numbered(1), must(must(db.View()).Get("bank", []byte("height"))))
}

func TestFauxStoresAreNotMixedWithTreesOrRestored(t *testing.T) {
	mixed := mountFaux(newOurs(t, Config{}, bank), types.NewKVStoreKey("acc"))
	require.ErrorContains(t, mixed.LoadLatestVersion(), `store "bank" is mounted as StoreTypeIAVL, and others as StoreTypeDB`)

	stock := load(newStock(dbm.NewMemDB(), bank))
	commitBlocks(stock, 1)
	source, faux := newManager(t, stock), load(mountFaux(newOurs(t, Config{}), bank))
	require.ErrorContains(t, transfer(must(source.Create(1)), source, newManager(t, faux)), "StoreTypeDB have no state-sync snapshots")
}
