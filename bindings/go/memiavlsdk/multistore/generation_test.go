package multistore

import (
	"io"
	"strings"
	"testing"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"
)

const repository = "../../../.."

var (
	volatileKeys     = []types.StoreKey{transientKey, memoryKey}
	doneInGeneration = []string{"traced operation"}

	branchingDoneInGeneration = []string{"traced branch"}
)

var (
	_ types.CacheKVStore    = (*kvBranch)(nil)
	_ types.CacheMultiStore = (*multiBranch)(nil)
)

// What the forks of Osmosis and Injective add to the SDK's interfaces.
type forkCommitter interface {
	SetCommitting()
	UnsetCommitting()
}

var (
	_ forkCommitter = (*kvStore)(nil)
	_ interface {
		forkCommitter
		SetIAVLFastNodeModuleWhitelist([]string)
		SetCommitSync(bool)
		GetCommitSync() bool
	} = (*Store)(nil)
)

func emptyStock(db dbm.DB) *rootmulti.Store {
	return rootmulti.NewStore(db, log.NewNopLogger(), metrics.NewNoOpMetrics())
}

func kindOf(key types.StoreKey) types.StoreType {
	switch key.(type) {
	case *types.TransientStoreKey:
		return types.StoreTypeTransient
	case *types.MemoryStoreKey:
		return types.StoreTypeMemory
	}
	return types.StoreTypeIAVL
}

func branchOfAll(bases map[types.StoreKey]types.CacheWrapper, usesSDK bool) types.CacheMultiStore {
	if usesSDK {
		return newSDKBranch(bases, nil, nil)
	}
	return newMultiBranch(bases, nil)
}

func trace(store rootStore, to io.Writer) { store.SetTracer(to) }

func markTraces(store rootStore, version int64) {
	store.SetTracingContext(types.TraceContext{"after": version})
}

func (w *twins) operateAsGeneration() {}

// branchAsGeneration gives a tracer or its context to one branch.
func (w *branchTwins) branchAsGeneration() {
	multi, store, mark, draw := recent(w, w.multis), w.store(), w.random.Uint32(), w.random.IntN(40)
	w.same("TracingEnabled", func(side int) any { return multi[side].TracingEnabled() })
	w.done["traced branch"] += w.traces[1].Len()
	for side := range multi {
		switch context := (types.TraceContext{"mark": mark}); draw {
		case 0:
			multi[side] = multi[side].SetTracer(&w.traces[side]).(types.CacheMultiStore)
		case 1:
			multi[side] = multi[side].SetTracer(nil).(types.CacheMultiStore)
		case 2, 3:
			multi[side] = multi[side].SetTracingContext(context).(types.CacheMultiStore)
		case 4:
			multi[side] = multi[side].CacheWrapWithTrace(&w.traces[side], context).(types.CacheMultiStore)
		case 5:
			store[side] = store[side].CacheWrapWithTrace(&w.traces[side], context).(types.KVStore)
		default:
			return
		}
	}
	w.multis, w.singles = append(w.multis, multi), append(w.singles, store)
}

type measurements []string

func (m *measurements) MeasureSince(keys ...string) { *m = append(*m, strings.Join(keys, ".")) }

func TestStoreMetricsHaveTheStockNames(t *testing.T) {
	var measured [2]measurements
	for side, store := range []rootStore{newOurs(t, Config{}, bank), newStock(dbm.NewMemDB(), bank)} {
		store.SetMetrics(&measured[side])
		kv := load(store).GetKVStore(bank)
		kv.Get(numbered(0))
		kv.Has(numbered(0))
		kv.Delete(numbered(0))
		commitBlocks(store, 1)
		must(store.Query(&types.RequestQuery{Path: "/bank/key", Data: numbered(1)}))
	}
	require.Len(t, measured[0], 5)
	require.Equal(t, measured[1], measured[0])
}

func TestCommitStoreIsFoundByItsVeryKey(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	require.Same(t, store.GetStore(bank), store.GetCommitStore(bank))
	require.Nil(t, store.GetCommitKVStore(types.NewKVStoreKey("bank")))
	require.Nil(t, store.GetCommitKVStore(nil))
}
