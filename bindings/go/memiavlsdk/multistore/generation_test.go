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
