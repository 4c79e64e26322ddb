//go:build go1.25

package multistore

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// As under Block-STM. All race to branch the store, to keep their reads, and to sort its writes.
func TestManyGoroutinesReadOneBranch(t *testing.T) {
	const keys = 600
	var roots [2]*Store
	for side := range roots {
		roots[side] = load(newOurs(t, Config{Settings: map[string]any{"sdk-branches": side == 0}}, bank))
	}
	for round := range int64(20) {
		var blocks [2]types.CacheMultiStore
		for side, root := range roots {
			random := rand.New(rand.NewPCG(uint64(round), 1))
			blocks[side] = root.CacheMultiStore()
			for range keys / 4 {
				blocks[side].GetKVStore(bank).Set(numbered(random.Int64N(keys)), numbered(round))
				blocks[side].GetKVStore(bank).Delete(numbered(random.Int64N(keys)))
			}
		}
		sdks, shared := blocks[0].GetKVStore(bank), blocks[1].CacheMultiStore()
		var readers sync.WaitGroup
		for reader := range int64(6) {
			readers.Go(func() {
				for index := range int64(keys) {
					key, ours := numbered((index+reader/2*200)%keys), shared.CacheMultiStore().GetKVStore(bank)
					assert.Equal(t, sdks.Get(key), ours.Get(key))
					if index%16 == 0 {
						assert.Equal(t, pairsOf(sdks.Iterator(key, nil), 4), pairsOf(ours.Iterator(key, nil), 4))
					}
				}
			})
		}
		readers.Wait()
		// No read may have been lost while the table grew.
		for index := range int64(keys) {
			blocks[1].GetKVStore(bank).Set(numbered(index), []byte("later"))
			require.Equal(t, sdks.Get(numbered(index)), shared.GetKVStore(bank).Get(numbered(index)))
			if value := sdks.Get(numbered(index)); value != nil {
				blocks[1].GetKVStore(bank).Set(numbered(index), value)
			} else {
				blocks[1].GetKVStore(bank).Delete(numbered(index))
			}
		}
		blocks[0].Write()
		blocks[1].Write()
	}
}

// The SDK's lock makes each call on a branch atomic, and a chain may rely on that.
func TestReadersOfABranchNeverGoBackBesideItsWriter(t *testing.T) {
	const keys, rounds = 40, 1500
	store := load(newOurs(t, Config{}, bank)).CacheMultiStore().CacheMultiStore().GetKVStore(bank)
	setAll := func(round int64) {
		for index := range int64(keys) {
			store.Set(numbered(index), numbered(round))
		}
	}
	setAll(0)
	var finished atomic.Int64
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			for round := int64(0); round < rounds && !t.Failed(); round = finished.Load() {
				for index := range int64(keys) {
					assert.GreaterOrEqual(t, bytes.Compare(store.Get(numbered(index)), numbered(round)), 0)
				}
				pairs := pairsOf(store.Iterator(nil, nil), keys)
				assert.Len(t, pairs, keys)
				// Keys are set in order, so a later one is never newer.
				for index := 1; index < len(pairs); index++ {
					assert.GreaterOrEqual(t, bytes.Compare(pairs[index-1][1], pairs[index][1]), 0)
				}
				runtime.Gosched()
			}
		})
	}
	for round := int64(1); round <= rounds; round++ {
		setAll(round)
		store.(types.CacheWrap).Write()
		finished.Store(round)
		runtime.Gosched()
	}
	readers.Wait()
}
