//go:build go1.25

package multistore

import (
	"strings"
	"testing"

	"cosmossdk.io/log"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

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
