package main

import (
	"fmt"
	"runtime"
	"slices"
	"time"

	"cosmossdk.io/store/types"
)

const (
	warmUpBlocks = 10
	gets         = 200_000
	hotKeys      = 1000
	hotRounds    = 3000
	queries      = 20_000
	seekPairs    = 10
)

var bank = types.NewKVStoreKey("bank")

type figure struct {
	name string
	each time.Duration
}

// source gives version 1, and then each block.
type source interface {
	storeKeys() []types.StoreKey
	blocksLeft() int
	writeNext(branch types.MultiStore) (changes int)
}

// commit times what baseapp does at the end of a block whose transactions have run.
func commit(store types.CommitMultiStore, from source) (took time.Duration, changes int) {
	branch := store.CacheMultiStore()
	changes = from.writeNext(branch)
	started := time.Now()
	branch.Write()
	store.WorkingHash()
	store.Commit()
	return time.Since(started), changes
}

// measureCommits times at most that many blocks, and tells how many it has timed.
func measureCommits(store types.CommitMultiStore, from source, most int) ([]figure, int) {
	// A short input keeps half of its blocks for the timing.
	for range min(warmUpBlocks, from.blocksLeft()/2) {
		commit(store, from)
	}
	blocks := min(most, from.blocksLeft())
	var times []time.Duration
	var total time.Duration
	var allChanges int
	for range blocks {
		took, changes := commit(store, from)
		times, total, allChanges = append(times, took), total+took, allChanges+changes
	}
	slices.Sort(times)
	return []figure{
		{fmt.Sprintf("commit of %d changes, mean", allChanges/blocks), total / time.Duration(blocks)},
		{"commit, median", times[blocks/2]},
		{"commit, slowest", times[blocks-1]},
	}, blocks
}

func measureReads(store types.CommitMultiStore, w *workload) []figure {
	kv, height := store.GetKVStore(bank), store.LatestVersion()
	get := func(key []byte) bool { return kv.Get(key) != nil }
	return []figure{
		timeEach("get, any key", w.liveKeys(gets), get),
		timeEach(fmt.Sprintf("get, the same %d keys", hotKeys), slices.Repeat(w.liveKeys(hotKeys), hotRounds), get),
		timeEach(fmt.Sprintf("seek and read %d pairs", seekPairs), w.liveKeys(queries), func(key []byte) bool {
			return scan(kv.Iterator(key, nil), seekPairs) > 0
		}),
		timeEach("versioned store and get", w.liveKeys(queries), func(key []byte) bool {
			return must(store.CacheMultiStoreWithVersion(height)).GetKVStore(bank).Get(key) != nil
		}),
		timeEach("query with a proof", w.liveKeys(queries), func(key []byte) bool {
			request := &types.RequestQuery{Path: "/bank/key", Data: key, Height: height, Prove: true}
			return must(store.(types.Queryable).Query(request)).Value != nil
		}),
		// Ours replays the log since the snapshot of the first version.
		timeEach(fmt.Sprintf("first read at height %d", height/2), [][]byte{nil}, func([]byte) bool {
			return scan(must(store.CacheMultiStoreWithVersion(height/2)).GetKVStore(bank).Iterator(nil, nil), 1) == 1
		}),
		timeEach("scan of all keys", [][]byte{nil}, func([]byte) bool {
			return scan(kv.Iterator(nil, nil), len(w.live)+1) == len(w.live)
		}),
	}
}

func scan(pairs types.Iterator, limit int) (count int) {
	defer pairs.Close()
	for ; count < limit && pairs.Valid() && pairs.Key() != nil && pairs.Value() != nil; pairs.Next() {
		count++
	}
	return count
}

func timeEach(name string, keys [][]byte, finds func([]byte) bool) figure {
	runtime.GC()
	started := time.Now()
	for _, key := range keys {
		if !finds(key) {
			panic(fmt.Sprintf("%s: wrong answer for key %x", name, key))
		}
	}
	return figure{name, time.Since(started) / time.Duration(len(keys))}
}
