package main

import (
	"math"
	"math/rand/v2"

	"cosmossdk.io/store/types"
)

// A block of iavl-bench's bank profile.
const (
	updates         = 1380
	deletes         = 460
	inserts         = 460
	changesPerBlock = updates + deletes + inserts
)

// workload is the same for every store. Keys are made from numbers, to keep it off Go's heap.
type workload struct {
	random *rand.Rand
	live   []uint64
	made   uint64
}

func newWorkload() *workload { return &workload{random: rand.New(rand.NewPCG(1, 1))} }

func (w *workload) storeKeys() []types.StoreKey { return []types.StoreKey{bank} }

func (w *workload) blocksLeft() int { return math.MaxInt }

func (w *workload) writeNext(branch types.MultiStore) (changes int) {
	if w.made == 0 {
		w.insert(branch.GetKVStore(bank), *keys)
		return *keys
	}
	w.block(branch.GetKVStore(bank))
	return changesPerBlock
}

func randomBytes(random *rand.Rand, shortest, longest int) []byte {
	bytes := make([]byte, shortest+random.IntN(longest-shortest+1))
	for index := range bytes {
		bytes[index] = byte(random.Uint32())
	}
	return bytes
}

func keyOf(number uint64) []byte {
	key := randomBytes(rand.New(rand.NewPCG(number, number)), 53, 59)
	copy(key, []byte{2, 20})
	return key
}

func (w *workload) value() []byte { return randomBytes(w.random, 20, 180) }

func (w *workload) insert(store types.KVStore, count int) {
	for range count {
		w.made++
		w.live = append(w.live, w.made)
		store.Set(keyOf(w.made), w.value())
	}
}

func (w *workload) block(store types.KVStore) {
	for _, key := range w.liveKeys(updates) {
		store.Set(key, w.value())
	}
	for range deletes {
		index, last := w.random.IntN(len(w.live)), len(w.live)-1
		store.Delete(keyOf(w.live[index]))
		w.live[index], w.live = w.live[last], w.live[:last]
	}
	w.insert(store, inserts)
}

func (w *workload) liveKeys(count int) [][]byte {
	keys := make([][]byte, count)
	for index := range keys {
		keys[index] = keyOf(w.live[w.random.IntN(len(w.live))])
	}
	return keys
}
