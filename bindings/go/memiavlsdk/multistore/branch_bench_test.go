//go:build go1.25

package multistore

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"

	"cosmossdk.io/store/cachekv"
	"cosmossdk.io/store/types"
)

const (
	benchStores    = 25
	benchStoresHit = 3
	benchKeys      = 1000
	benchBlockTxs  = 200
)

// BenchmarkBranches times transactions on the SDK's branches and on ours, in turns. As in baseapp,
// a transaction branches the block's branch, and its message branches that. The message makes
// 10 gets and 5 sets in 3 of 25 stores, and then both are written. A block has 200 transactions.
//
// "alone" has a base that takes no time. "on-memiavl" adds the reads that reach the real store.
func BenchmarkBranches(b *testing.B) {
	for _, base := range []string{"alone", "on-memiavl"} {
		for _, shape := range []string{"gets-and-sets", "with-iterators"} {
			b.Run(base+"/"+shape, func(b *testing.B) {
				sides := [2]*branchBench{newBranchBench(b, base, true), newBranchBench(b, base, false)}
				var times [2][]float64
				var allocations, bytes [2]uint64
				for range 5 {
					for side, bench := range sides {
						var before, after runtime.MemStats
						runtime.GC()
						runtime.ReadMemStats(&before)
						began := time.Now()
						bench.run(b.N, shape == "with-iterators")
						times[side] = append(times[side], float64(time.Since(began))/float64(b.N))
						runtime.ReadMemStats(&after)
						allocations[side], bytes[side] = after.Mallocs-before.Mallocs, after.TotalAlloc-before.TotalAlloc
					}
				}
				for side, name := range []string{"sdk", "ours"} {
					slices.Sort(times[side])
					b.ReportMetric(times[side][2], name+"-ns/tx")
					b.ReportMetric(float64(allocations[side]/uint64(b.N)), name+"-allocs/tx")
					b.ReportMetric(float64(bytes[side]/uint64(b.N)), name+"-B/tx")
				}
				b.ReportMetric(times[0][2]/times[1][2], "times")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

type branchBench struct {
	stores   []types.StoreKey
	keys     [][]byte
	newBlock func() types.CacheMultiStore
}

var benchValue = make([]byte, 64)

func newBranchBench(b *testing.B, base string, usesSDK bool) *branchBench {
	bench := &branchBench{}
	bases := map[types.StoreKey]types.CacheWrapper{}
	for index := range benchStores {
		key := types.NewKVStoreKey(fmt.Sprint("store", index))
		bench.stores, bases[key] = append(bench.stores, key), freeStore{}
	}
	for index := range benchKeys + 2 {
		bench.keys = append(bench.keys, fmt.Appendf(nil, "balances/%06d/of-an-account/atom", index))
	}
	bench.newBlock = func() types.CacheMultiStore { return branchOfAll(bases, usesSDK) }
	if base == "on-memiavl" {
		root := load(newOurs(b, Config{Settings: map[string]any{"sdk-branches": usesSDK}}, bench.stores...))
		for _, store := range bench.stores[:benchStoresHit] {
			for _, key := range bench.keys {
				root.GetKVStore(store).Set(key, benchValue)
			}
		}
		root.Commit()
		bench.newBlock = root.CacheMultiStore
	}
	return bench
}

// run drops each block's branch, because writing it would measure the commit.
func (bench *branchBench) run(txs int, iterates bool) {
	random := rand.NewPCG(1, 1)
	var block types.CacheMultiStore
	for index := range txs {
		if index%benchBlockTxs == 0 {
			block = bench.newBlock()
		}
		tx := block.CacheMultiStore()
		message := tx.CacheMultiStore()
		for step := range 5 {
			store, draw := bench.stores[step%benchStoresHit], random.Uint64()
			read, changed := draw%benchKeys, (draw>>32)%benchKeys
			message.GetKVStore(store).Get(bench.keys[read])
			message.GetKVStore(store).Get(bench.keys[changed])
			message.GetKVStore(store).Set(bench.keys[changed], benchValue)
			if iterates {
				it := message.GetKVStore(store).Iterator(bench.keys[changed], bench.keys[changed+2])
				for ; it.Valid(); it.Next() {
					_, _ = it.Key(), it.Value()
				}
				it.Close()
			}
		}
		message.Write()
		tx.Write()
	}
}

// freeStore has a value for every key, and none in any range.
type freeStore struct{ types.KVStore }

func (freeStore) Get([]byte) []byte                   { return benchValue }
func (freeStore) Iterator(_, _ []byte) types.Iterator { return noPairs{} }
func (s freeStore) CacheWrap() types.CacheWrap        { return cachekv.NewStore(s) }

type noPairs struct{ types.Iterator }

func (noPairs) Valid() bool  { return false }
func (noPairs) Close() error { return nil }
