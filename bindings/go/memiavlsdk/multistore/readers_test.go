//go:build go1.25

package multistore

import (
	"sync"
	"sync/atomic"
	"testing"

	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func TestQueriesRunBesideCommits(t *testing.T) {
	store := load(newOurs(t, Config{Settings: eagerSettings()}, bank, transientKey, memoryKey))
	commitBlocks(store, 1)
	var stop atomic.Bool
	var readers sync.WaitGroup
	for _, read := range []func(height int64){
		func(height int64) {
			past := must(store.CacheMultiStoreWithVersion(height))
			assert.Len(t, pairsOf(past.GetKVStore(bank).Iterator(nil, nil), 1000), int(height)+1)
			assert.False(t, past.GetKVStore(transientKey).Has(numbered(0)))
		},
		func(height int64) {
			height = height/2 + 1
			answer := must(store.Query(&types.RequestQuery{Path: "/bank/key", Data: []byte("height"), Height: height, Prove: true}))
			assert.Equal(t, numbered(height), answer.Value)
		},
		// Simulation reads the block that is being written.
		func(height int64) {
			kv := store.CacheMultiStore().GetKVStore(bank)
			assert.Equal(t, numbered(height), kv.Get(numbered(height)))
			assert.Greater(t, len(pairsOf(kv.ReverseIterator(nil, nil), 1000)), int(height))
		},
	} {
		readers.Go(func() {
			for !stop.Load() {
				read(store.LatestVersion())
			}
		})
	}
	for range 150 {
		store.GetKVStore(transientKey).Set(numbered(0), numbered(0))
		commitBlocks(store, 1)
	}
	stop.Store(true)
	readers.Wait()
}

func TestSubspaceQueryReadsItsHeight(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	commitBlocks(store, 1)
	request := types.RequestQuery{Path: "/bank/subspace", Data: []byte("0"), Height: 1}
	first := must(store.Query(&request))
	commitBlocks(store, 3)
	require.Contains(t, string(first.Value), "000001")
	require.Equal(t, first, must(store.Query(&request)))
}

func TestPastVersionsCannotBeWritten(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	committed := commitBlocks(store, 1)
	past := must(store.CacheMultiStoreWithVersion(1))
	past.GetKVStore(bank).Set(numbered(0), numbered(0))
	require.Panics(t, past.Write)
	require.Equal(t, committed.Hash, store.WorkingHash())
}

func TestClosedStoreFailsInsteadOfReadingAsEmpty(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	commitBlocks(store, 2)
	working, past := store.GetKVStore(bank), must(store.CacheMultiStoreWithVersion(1)).GetKVStore(bank)
	check(store.Close())
	require.Panics(t, func() { working.Get(numbered(1)) })
	require.Panics(t, func() { working.Set(numbered(1), numbered(1)) })
	require.Panics(t, func() { past.Iterator(nil, nil) })
	require.Panics(t, func() { store.Commit() })
	_, err := store.Query(&types.RequestQuery{Path: "/bank/key", Data: numbered(1)})
	require.ErrorContains(t, err, memiavl.ErrClosed.Error())
	require.ErrorIs(t, store.LoadLatestVersion(), memiavl.ErrClosed)
}

func TestRepeatedReadsFollowEveryChange(t *testing.T) {
	other, key := types.NewKVStoreKey("other"), []byte("key")
	store := load(newOurs(t, Config{}, bank, other))
	store.Commit()
	kv := store.GetKVStore(bank)
	reads := func(want []byte) {
		t.Helper()
		for range 4 {
			got := kv.Get(key)
			require.Equal(t, want, got)
			require.Nil(t, store.GetKVStore(other).Get(key))
			clear(got)
		}
	}
	reads(nil)
	for _, value := range [][]byte{[]byte("first"), {}, nil, []byte("last")} {
		if value == nil {
			kv.Delete(key)
		} else {
			kv.Set(key, value)
		}
		reads(value)
		store.Commit()
		reads(value)
	}
	check(store.RollbackToVersion(2))
	reads([]byte("first"))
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
