//go:build sharedtests

// These tests need those of the first generation beside them; scripts/store-v2.sh puts them there.

package multistore

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"cosmossdk.io/log/v2"
	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp/txnrunner"
	"github.com/cosmos/cosmos-sdk/store/v2/cachemulti"
	pruningtypes "github.com/cosmos/cosmos-sdk/store/v2/pruning/types"
	"github.com/cosmos/cosmos-sdk/store/v2/rootmulti"
	"github.com/cosmos/cosmos-sdk/store/v2/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/stretchr/testify/require"
)

const repository = "../../../../.."

var (
	objectKey        = types.NewObjectStoreKey("object")
	volatileKeys     = []types.StoreKey{transientKey, memoryKey, objectKey}
	doneInGeneration = []string{"object", "Block-STM", "transaction run again"}

	branchingDoneInGeneration = []string{"object", "object panics"}
)

var (
	_ types.CacheKVStore    = (*kvBranch[[]byte])(nil)
	_ types.ObjKVStore      = (*kvBranch[any])(nil)
	_ types.CacheMultiStore = (*multiBranch)(nil)
)

func emptyStock(db dbm.DB) *rootmulti.Store { return rootmulti.NewStore(db, log.NewNopLogger()) }

func kindOf(key types.StoreKey) types.StoreType {
	switch key.(type) {
	case *types.TransientStoreKey:
		return types.StoreTypeTransient
	case *types.MemoryStoreKey:
		return types.StoreTypeMemory
	case *types.ObjectStoreKey:
		return types.StoreTypeObject
	}
	return types.StoreTypeIAVL
}

func branchOfAll(bases map[types.StoreKey]types.CacheWrapper, usesSDK bool) types.CacheMultiStore {
	if usesSDK {
		return cachemulti.NewStore(bases)
	}
	return newMultiBranch(bases)
}

// This generation has no tracing.
func trace(rootStore, io.Writer)  {}
func markTraces(rootStore, int64) {}

// operateAsGeneration runs some blocks under Block-STM. The stock store runs the same transactions
// one after the other.
func (w *twins) operateAsGeneration() {
	w.same("object", func(root rootStore) any { return root.GetObjKVStore(objectKey).Get(counter) })
	if !w.oneIn(3) {
		return
	}
	txs := make([][]byte, 1+w.random.IntN(16))
	for index := range txs {
		txs[index] = []byte{byte(w.random.Uint32()), byte(w.random.Uint32())}
	}
	stock, ours := w.stock.CacheMultiStore(), w.ours.CacheMultiStore()
	var serial []*abci.ExecTxResult
	for _, tx := range txs {
		serial = append(serial, w.deliver(tx, stock))
	}
	var runs atomic.Int64
	runner := txnrunner.NewSTMRunner(nil, slices.Concat(w.keys, volatileKeys), 8, false, nil)
	parallel := must(runner.Run(context.Background(), ours, txs,
		func(tx []byte, _ sdk.Tx, root types.MultiStore, _ int, _ map[string]any) *abci.ExecTxResult {
			runs.Add(1)
			return w.deliver(tx, root)
		}))
	w.done["transaction run again"] += int(runs.Load()) - len(txs)
	w.equal("Block-STM", parallel, serial)
	stock.Write()
	ours.Write()
	w.same("object", func(root rootStore) any { return root.CacheMultiStore().GetObjKVStore(objectKey).Get(counter) })
}

// branchAsGeneration uses an object store.
func (w *branchTwins) branchAsGeneration() {
	multi, key, draw := recent(w, w.multis), w.key(), w.random.IntN(8)
	// Only the first is nil as an object.
	value := []any{nil, []byte(nil), (*int)(nil), 0, w.random.Uint32()}[w.random.IntN(5)]
	w.same("object", func(side int) any {
		switch store := multi[side].GetObjKVStore(objectKey); draw {
		case 0, 1, 2:
			store.Set(key, value)
		case 3:
			child := store.CacheWrap()
			child.(types.ObjKVStore).Delete(key)
			child.Write()
		case 4:
			return multi[side].GetObjKVStore(bank)
		case 5:
			it := store.ReverseIterator(nil, nil)
			defer it.Close()
			var pairs []any
			for ; it.Valid(); it.Next() {
				pairs = append(pairs, it.Key(), it.Value())
			}
			return pairs
		default:
			return []any{store.Get(key), store.Has(key)}
		}
		return nil
	})
}

var counter = []byte("counter")

// deliver writes what depends on its reads, and on a counter over which transactions conflict.
func (w *twins) deliver(tx []byte, root types.MultiStore) *abci.ExecTxResult {
	own := &twins{random: rand.New(rand.NewPCG(uint64(tx[0]), uint64(tx[1])))}
	branch := root.CacheMultiStore()
	count, _ := branch.GetObjKVStore(objectKey).Get(counter).(int)
	var seen []any
	for range 6 {
		kv := branch.GetKVStore(w.keys[own.random.IntN(len(w.keys))])
		seen = append(seen, kv.Get(own.key()), pairsOf(kv.Iterator(own.key(), nil), 2))
		kv.Set(own.key(), fmt.Append(nil, count, len(fmt.Sprint(seen))))
		kv.Delete(own.key())
	}
	branch.GetObjKVStore(objectKey).Set(counter, count+1)
	branch.Write()
	return &abci.ExecTxResult{Log: fmt.Sprint(count, seen)}
}

func TestPastVersionHasNoObjectsOfTheBlock(t *testing.T) {
	store := load(newOurs(t, Config{}, bank, objectKey))
	commitBlocks(store, 1)
	store.GetObjKVStore(objectKey).Set(counter, 1)
	require.Nil(t, must(store.CacheMultiStoreWithVersion(1)).GetObjKVStore(objectKey).Get(counter))
	require.Panics(t, func() { store.GetKVStore(objectKey) })
	require.Panics(t, func() { store.GetObjKVStore(bank) })

	wrong := newOurs(t, Config{})
	wrong.MountStoreWithDB(bank, types.StoreTypeObject, nil)
	require.ErrorContains(t, wrong.LoadLatestVersion(), `cannot mount store "bank" as StoreTypeObject`)
}

func TestEarliestVersionIsTheOldestThatCanBeRead(t *testing.T) {
	store := newOurs(t, Config{Settings: archiveSettings()}, bank)
	store.SetPruning(pruningtypes.NewCustomPruningOptions(7, 10))
	require.EqualValues(t, 1, store.EarliestVersion())
	require.EqualValues(t, 1, load(store).EarliestVersion())
	commitWithSnapshots(store, 6)
	earliest := store.EarliestVersion()
	require.Greater(t, earliest, int64(1))
	require.Equal(t, numbered(earliest), must(store.CacheMultiStoreWithVersion(earliest)).GetKVStore(bank).Get([]byte("height")))
	_, err := store.CacheMultiStoreWithVersion(earliest - 1)
	require.Error(t, err)
}
