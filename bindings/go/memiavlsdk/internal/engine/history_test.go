//go:build go1.25

package engine

import (
	"io"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"

	protoio "github.com/cosmos/gogoproto/io"
	"github.com/cosmos/gogoproto/proto"
	gogotypes "github.com/cosmos/gogoproto/types"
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
		store := load(newEngine(t, Config{Settings: settings}))
		db, last := store.DB(), commitBlocks(store, 2*waitAtWeight).Version
		idle := must(db.LiveViews())
		atMost := func(count int) func() bool { return func() bool { return must(db.LiveViews()) <= idle+count } }

		held := must(store.Past(1))
		for height := int64(2); height <= last; height++ {
			for range 2 {
				past := must(store.Past(height)).bank()
				require.Equal(t, numbered(height), past.Get([]byte("height")))
			}
		}
		require.Eventually(t, atMost(collectAtWeight+3), time.Minute, time.Millisecond)
		require.Equal(t, numbered(1), held.bank().Get([]byte("height")))

		forgotten := must(store.Past(last)).bank().Scan(nil, nil, false)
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
func withHeldCollections(t *testing.T, blocks int, test func(*testing.T, *Engine, chan<- struct{})) {
	withoutOwnCollections(t)
	store := load(newEngine(t, Config{Settings: map[string]any{"sync": "manual"}}))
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
	withHeldCollections(t, waitAtWeight+1+recentVersions, func(t *testing.T, store *Engine, allow chan<- struct{}) {
		for height := int64(1); height <= waitAtWeight; height++ {
			must(store.Past(height))
			require.Equal(t, height >= collectAtWeight, store.history.isCollecting())
		}
		answered := make(chan *Past, 1)
		go func() { answered <- must(store.Past(waitAtWeight + 1)) }()
		synctest.Wait()
		require.Empty(t, answered)

		// Held versions, recent ones and commits do not wait.
		must(store.Past(waitAtWeight))
		must(store.Past(waitAtWeight + 2))
		commitBlocks(store, 1)

		allow <- struct{}{}
		require.Equal(t, numbered(waitAtWeight+1), (<-answered).bank().Get([]byte("height")))
		require.Nil(t, store.history.find(1))
	})
}

func TestFewSlowViewsReachTheLimits(t *testing.T) {
	withHeldCollections(t, 50, func(t *testing.T, store *Engine, allow chan<- struct{}) {
		// Views that are in use cannot be freed, so they must not keep a query waiting.
		var inUse []*memiavl.View
		for version := uint32(1); version <= waitAtWeight/maxWeight; version++ {
			inUse = append(inUse, store.history.share(must(store.DB().ViewAt(version)), maxWeight))
			require.Equal(t, version >= collectAtWeight/maxWeight, store.history.isCollecting())
		}
		answered := make(chan *Past, 1)
		go func() { answered <- must(store.Past(30)) }()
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
	withHeldCollections(t, 2*collectAtWeight+recentVersions, func(t *testing.T, store *Engine, _ chan<- struct{}) {
		for height := int64(1); height <= 2*collectAtWeight; height++ {
			if must(store.Past(height)); height%(collectAtWeight/4) == 0 {
				runtime.GC()
			}
		}
		require.False(t, store.history.isCollecting())
	})
}

func TestExportedHeightOutlastsItsWeakViewButNotARollback(t *testing.T) {
	store := load(newEngine(t, Config{}))
	commitBlocks(store, 3)
	check(store.Snapshot(3, protoio.NewDelimitedWriter(io.Discard), func() proto.Message { return &gogotypes.Empty{} }))
	exported := must(store.Past(3)).view
	// Before Go 1.24, every collection does this to a view that is in use.
	clear(store.history.views)
	require.Same(t, exported, must(store.Past(3)).view)

	check(store.rollBack(2))
	bank := store.Working("bank")
	bank.Put([]byte("height"), []byte("other"))
	store.Commit()
	require.Equal(t, []byte("other"), must(store.Past(3)).bank().Get([]byte("height")))
}
