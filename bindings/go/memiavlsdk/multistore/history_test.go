//go:build go1.25

package multistore

import (
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func withoutOwnCollections(t *testing.T) {
	before := debug.SetGCPercent(-1)
	t.Cleanup(func() { debug.SetGCPercent(before) })
}

func TestVersionedStoresDoNotLeak(t *testing.T) {
	withoutOwnCollections(t)
	for _, indexed := range []bool{true, false} {
		settings := map[string]any{"incremental-interval": 50, "history-index": indexed, "sync": "manual"}
		store := load(newOurs(t, Config{Settings: settings}, bank))
		db, last := store.loaded.Load().db, commitBlocks(store, 2*waitAtWeight).Version
		idle := must(db.LiveViews())
		atMost := func(count int) func() bool { return func() bool { return must(db.LiveViews()) <= idle+count } }

		held := must(store.CacheMultiStoreWithVersion(1))
		for height := int64(2); height <= last; height++ {
			for range 2 {
				past := must(store.CacheMultiStoreWithVersion(height)).GetKVStore(bank)
				require.Equal(t, numbered(height), past.Get([]byte("height")))
			}
		}
		require.Eventually(t, atMost(collectAtWeight+3), time.Minute, time.Millisecond)
		require.Equal(t, numbered(1), held.GetKVStore(bank).Get([]byte("height")))

		forgotten := must(store.CacheMultiStoreWithVersion(last)).GetKVStore(bank).Iterator(nil, nil)
		require.True(t, forgotten.Valid())
		require.Eventually(t, func() bool { runtime.GC(); return atMost(0)() }, time.Minute, time.Millisecond)
	}
}

func TestSlowAndRecentViewsWeighMore(t *testing.T) {
	require.Equal(t, 1, weigh(loadTimePerWeight-1, false))
	require.Equal(t, 2, weigh(loadTimePerWeight, false))
	require.Equal(t, maxWeight, weigh(time.Hour, false))
	require.Equal(t, recentWeight, weigh(0, true))
	require.Equal(t, maxWeight, weigh(time.Hour, true))
}

// withHeldCollections runs test on a store whose collections each wait for a send on the channel.
// Time stands still in there, so every old view weighs 1.
func withHeldCollections(t *testing.T, blocks int, test func(*testing.T, *Store, chan<- struct{})) {
	withoutOwnCollections(t)
	store := load(newOurs(t, Config{Settings: map[string]any{"sync": "manual"}}, bank))
	commitBlocks(store, blocks)
	synctest.Test(t, func(t *testing.T) {
		allow := make(chan struct{})
		defer close(allow)
		store.history.collect = func() { <-allow; runtime.GC() }
		test(t, store, allow)
	})
}

func (h *history) isCollecting() bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	return h.collected != nil
}

func TestQueryWaitsForACollectionOnlyAtTheHardLimit(t *testing.T) {
	withHeldCollections(t, waitAtWeight+1+recentVersions, func(t *testing.T, store *Store, allow chan<- struct{}) {
		for height := int64(1); height <= waitAtWeight; height++ {
			must(store.CacheMultiStoreWithVersion(height))
			require.Equal(t, height >= collectAtWeight, store.history.isCollecting())
		}
		answered := make(chan types.CacheMultiStore, 1)
		go func() { answered <- must(store.CacheMultiStoreWithVersion(waitAtWeight + 1)) }()
		synctest.Wait()
		require.Empty(t, answered)

		// Held versions, recent ones and commits do not wait.
		must(store.CacheMultiStoreWithVersion(waitAtWeight))
		must(store.CacheMultiStoreWithVersion(waitAtWeight + 2))
		commitBlocks(store, 1)

		allow <- struct{}{}
		require.Equal(t, numbered(waitAtWeight+1), (<-answered).GetKVStore(bank).Get([]byte("height")))
		require.Nil(t, store.history.find(1))
	})
}

func TestFewSlowViewsReachTheLimits(t *testing.T) {
	withHeldCollections(t, 50, func(t *testing.T, store *Store, allow chan<- struct{}) {
		// Views that are in use cannot be freed, so they must not keep a query waiting.
		var inUse []*memiavl.View
		for version := uint32(1); version <= waitAtWeight/maxWeight; version++ {
			inUse = append(inUse, store.history.share(must(store.loaded.Load().db.ViewAt(version)), maxWeight))
			require.Equal(t, version >= collectAtWeight/maxWeight, store.history.isCollecting())
		}
		answered := make(chan types.CacheMultiStore, 1)
		go func() { answered <- must(store.CacheMultiStoreWithVersion(30)) }()
		synctest.Wait()
		require.Empty(t, answered)
		allow <- struct{}{}
		<-answered
		for _, view := range inUse {
			require.Same(t, view, store.history.find(view.Version()))
		}
	})
}

func TestNoCollectionIsForcedWhileGosOwnKeepUp(t *testing.T) {
	withHeldCollections(t, 2*collectAtWeight+recentVersions, func(t *testing.T, store *Store, _ chan<- struct{}) {
		for height := int64(1); height <= 2*collectAtWeight; height++ {
			if must(store.CacheMultiStoreWithVersion(height)); height%(collectAtWeight/4) == 0 {
				runtime.GC()
			}
		}
		require.False(t, store.history.isCollecting())
	})
}

func TestOldVersionsAreReadFromManyGoroutines(t *testing.T) {
	settings := eagerSettings()
	settings["log-segment-bytes"], settings["checkpoint-interval"] = 500, 20
	store := newOurs(t, Config{Settings: settings}, bank)
	store.SetPruning(pruneNothing)
	last := commitBlocks(load(store), 300).Version
	var readers sync.WaitGroup
	for reader := range int64(4) {
		readers.Go(func() {
			for step := range last {
				height := 1 + (step*7+reader*50)%last
				answer := must(store.Query(&types.RequestQuery{Path: "/bank/key", Data: []byte("height"), Height: height, Prove: step%4 == 0}))
				assert.Equal(t, numbered(height), answer.Value)
			}
		})
	}
	commitBlocks(store, 50)
	readers.Wait()
}
