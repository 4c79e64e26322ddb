//go:build go1.25

package multistore

import (
	"strings"
	"testing"

	"cosmossdk.io/log"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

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

func TestOperatorHearsFromTheLibrary(t *testing.T) {
	var logged strings.Builder
	gauges := map[string]float64{}
	store := load(newOurs(t, Config{
		Settings: map[string]any{"incremental-interval": 2, "background-snapshots": false},
		Logger:   log.NewLogger(&logged, log.ColorOption(false)),
		OnMetric: func(event memiavl.Event) { gauges[event.Text] = event.Value },
	}, bank))
	commitBlocks(store, 8)
	require.EqualValues(t, 8, gauges["memiavl_version"])
	require.EqualValues(t, 1, gauges["memiavl_problems"])
	require.Contains(t, logged.String(), "the newest snapshot is 5 blocks old")
	check(store.RollbackToVersion(7))
	require.Contains(t, logged.String(), "rolled back version=7")
}
