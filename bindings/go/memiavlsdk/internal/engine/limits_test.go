//go:build go1.25

package engine

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestKeysThatShareACacheSlotKeepTheirValues(t *testing.T) {
	store := load(newEngine(t, Config{}))
	kv := store.Working("bank")
	for number := range int64(cacheSlots + 1) {
		kv.Put(numbered(number), numbered(-number))
	}
	store.Commit()
	for number := range int64(cacheSlots + 1) {
		for range 3 {
			require.Equal(t, numbered(-number), kv.Get(numbered(number)))
		}
	}
}

func TestKeepingMoreVersionsThanThereCanBeKeepsAll(t *testing.T) {
	for _, versions := range []uint64{math.MaxUint32, math.MaxUint32 + 1} {
		store := newEngine(t, Config{})
		store.SetPruning(Pruning{KeepRecent: versions})
		require.Contains(t, must(store.libraryConfig()), "keep-versions = 4294967295")
		require.NoError(t, store.Load(0, noUpgrades{}))
	}
}
