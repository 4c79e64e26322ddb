//go:build go1.25

package multistore

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"cosmossdk.io/store/cachekv"
	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/require"
)

const stepsPerSeed = 4000

// branchTwins are the SDK's branches and ours, each on its own root, which get the same random calls.
// Everything that exists on both sides is a pair, with the SDK's first.
type branchTwins struct {
	t      *testing.T
	random *rand.Rand
	done   map[string]int

	roots [2]*Store
	// The calls that have reached each store under the branches, and the traces of each store.
	calls  [2]map[string][]string
	traces [2]bytes.Buffer

	keys []types.StoreKey
	// How many keys are drawn from.
	spread    int
	multis    [][2]types.CacheMultiStore
	singles   [][2]types.KVStore
	iterators []*heldIterator
}

func TestBranchesBehaveAsTheSDKs(t *testing.T) {
	done := map[string]int{}
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &branchTwins{t: t, random: rand.New(rand.NewPCG(seed, 29)), done: done}
			w.spread = []int{6, 60, 3000}[seed%3]
			w.start(seed%2 == 0)
			for range stepsPerSeed {
				w.step()
			}
			for _, multi := range slices.Backward(w.multis) {
				w.write(multi)
			}
			w.commit()
		})
	}
	if t.Failed() || len(done) == 0 {
		return
	}
	for _, what := range slices.Concat(branchingDoneInGeneration, []string{
		"Get", "Get panics", "Has", "Set", "Set panics", "Delete", "Delete panics", "Write", "Write panics", "many writes",
		"Iterator", "Iterator panics", "pair", "pair panics", "Next", "Next panics", "Close", "pair after Close",
		"reused key", "shared value", "GetKVStore panics", "listened write", "call of a base",
	}) {
		require.NotZero(t, done[what], what)
	}
}

func (w *branchTwins) start(isListenedTo bool) {
	w.keys = []types.StoreKey{bank, types.NewKVStoreKey("staking"), transientKey, memoryKey}
	for side := range w.roots {
		config := Config{Settings: map[string]any{"sdk-branches": side == 0, "sync": "manual"}}
		w.roots[side] = load(newOurs(w.t, config, slices.Concat(w.keys[:2], volatileKeys)...))
		w.calls[side] = map[string][]string{}
		if isListenedTo {
			w.roots[side].AddListeners(w.keys[1:3])
		}
	}
	w.commit()
}

// same calls both sides, which must return or panic alike. It reports whether they returned.
func (w *branchTwins) same(what string, call func(side int) any) bool {
	type outcome struct{ Result, Panic any }
	var outcomes [2]outcome
	for side := range outcomes {
		func() {
			defer func() { outcomes[side].Panic = recover() }()
			outcomes[side].Result = call(side)
		}()
	}
	// Unlike require.Equal, this tells nil from empty.
	if !reflect.DeepEqual(outcomes[0], outcomes[1]) {
		w.t.Fatalf("%s:\nthe SDK's %#v\n     ours %#v", what, outcomes[0], outcomes[1])
	}
	if outcomes[0].Panic != nil {
		what += " panics"
	}
	w.done[what]++
	return outcomes[0].Panic == nil
}

func (w *branchTwins) do(what string, call func(side int)) bool {
	return w.same(what, func(side int) any { call(side); return nil })
}

func (w *branchTwins) oneIn(count int) bool { return w.random.IntN(count) == 0 }

// recent prefers the last of a list, so that branches get deep and busy.
func recent[T any](w *branchTwins, list []T) T {
	return list[max(w.random.IntN(len(list)), len(list)-1-w.random.IntN(6))]
}

func (w *branchTwins) step() {
	switch draw := w.random.IntN(1000); {
	case draw < 2:
		w.commit()
	case draw < 6:
		w.branchRoot()
	case draw < 30:
		parent := recent(w, w.multis)
		w.multis = append(w.multis, [2]types.CacheMultiStore{parent[0].CacheMultiStore(), parent[1].CacheWrap().(types.CacheMultiStore)})
	case draw < 40:
		parent := w.store()
		w.singles = append(w.singles, [2]types.KVStore{parent[0].CacheWrap().(types.KVStore), parent[1].CacheWrap().(types.KVStore)})
	case draw < 60:
		w.write(recent(w, w.multis))
	case draw < 80:
		store := w.store()
		w.do("Write", func(side int) { store[side].(types.CacheWrap).Write() })
		w.compareEffects()
	case draw < 90:
		w.askAboutStores()
	case draw < 130:
		w.branchAsGeneration()
	case draw < 400:
		w.iterate()
	default:
		w.access(w.store())
	}
}

func (w *branchTwins) store() [2]types.KVStore {
	if w.oneIn(4) {
		return recent(w, w.singles)
	}
	multi, key := recent(w, w.multis), w.keys[w.random.IntN(1+w.random.IntN(len(w.keys)))]
	return [2]types.KVStore{multi[0].GetKVStore(key), multi[1].GetKVStore(key)}
}

// commit drops all branches. The first new one cannot be written.
func (w *branchTwins) commit() {
	w.closeIterators()
	w.compareEffects()
	w.same("Commit", func(side int) any { return w.roots[side].Commit() })
	w.multis, w.singles = nil, nil
	var past [2]types.CacheMultiStore
	for side, root := range w.roots {
		past[side] = must(root.CacheMultiStoreWithVersion(root.LatestVersion()))
	}
	// After a panic in Write it is chance which other stores were written, so this uses one store alone.
	w.singles = append(w.singles, [2]types.KVStore{past[0].GetKVStore(bank), past[1].GetKVStore(bank)})
	w.branchRoot()
}

func (w *branchTwins) branchRoot() {
	var multi [2]types.CacheMultiStore
	var single [2]types.KVStore
	isWatched := w.oneIn(2)
	for side, root := range w.roots {
		multi[side], single[side] = root.CacheMultiStore(), root.GetStore(bank).CacheWrap().(types.KVStore)
		if isWatched {
			bases := map[types.StoreKey]types.CacheWrapper{}
			for _, key := range slices.Concat(w.keys[:2], volatileKeys) {
				if bases[key] = root.GetStore(key); slices.Contains(w.keys, key) {
					bases[key] = watched{root.GetKVStore(key), key.Name(), w.calls[side]}
				}
			}
			multi[side] = branchOfAll(bases, side == 0)
		}
	}
	w.multis, w.singles = append(w.multis, multi), append(w.singles, single)
}

func (w *branchTwins) write(multi [2]types.CacheMultiStore) {
	w.do("Write", func(side int) { multi[side].Write() })
	w.compareEffects()
}

func (w *branchTwins) compareEffects() {
	w.done["call of a base"] += len(w.calls[0])
	w.same("calls", func(side int) any { return w.calls[side] })
	w.same("listeners", func(side int) any {
		writes := w.roots[side].PopStateCache()
		w.done["listened write"] += len(writes)
		return writes
	})
	w.same("traces", func(side int) any { return tracesByStore(&w.traces[side]) })
	clear(w.calls[0])
	clear(w.calls[1])
}

func (w *branchTwins) askAboutStores() {
	multi, store := recent(w, w.multis), w.store()
	key := slices.Concat(volatileKeys, []types.StoreKey{bank, nil, strangeKey})[w.random.IntN(len(volatileKeys)+3)]
	w.same("GetStoreType", func(side int) any { return []any{multi[side].GetStoreType(), store[side].GetStoreType()} })
	w.same("GetStore", func(side int) any { return multi[side].GetStore(key).GetStoreType() })
	w.same("GetKVStore", func(side int) any { return multi[side].GetKVStore(key) == multi[side].GetStore(key) })
	w.same("LatestVersion", func(side int) any { return multi[side].LatestVersion() })
	w.do("CacheMultiStoreWithVersion", func(side int) { must(multi[side].CacheMultiStoreWithVersion(1)) })
}

var strangeKey = types.NewKVStoreKey("bank")

// watched records the calls that reach a store.
type watched struct {
	types.KVStore
	name  string
	calls map[string][]string
}

func (s watched) note(call string, arguments ...[]byte) {
	s.calls[s.name] = append(s.calls[s.name], fmt.Sprintf("%s %q", call, arguments))
}

func (s watched) Get(key []byte) []byte { s.note("Get", key); return s.KVStore.Get(key) }
func (s watched) Has(key []byte) bool   { s.note("Has", key); return s.KVStore.Has(key) }
func (s watched) Set(key, value []byte) { s.note("Set", key, value); s.KVStore.Set(key, value) }
func (s watched) Delete(key []byte)     { s.note("Delete", key); s.KVStore.Delete(key) }

func (s watched) CacheWrap() types.CacheWrap { return cachekv.NewStore(s) }

func TestSettingChoosesTheBranches(t *testing.T) {
	for _, test := range []struct {
		settings map[string]any
		usesSDK  bool
	}{
		{nil, false},
		{map[string]any{"sdk-branches": "false"}, false},
		{map[string]any{"sdk-branches": true}, true},
		{map[string]any{"sdk_branches": " true"}, true},
	} {
		store := load(newOurs(t, Config{Settings: test.settings}, bank))
		commitBlocks(store, 1)
		for _, branch := range []any{
			store.GetKVStore(bank).CacheWrap(),
			store.CacheMultiStore().CacheMultiStore().GetKVStore(bank),
			must(store.CacheMultiStoreWithVersion(1)).GetKVStore(bank),
		} {
			_, isSDKs := branch.(*cachekv.Store)
			require.Equal(t, test.usesSDK, isSDKs, test.settings)
		}
	}
	refused := newOurs(t, Config{Settings: map[string]any{"sdk-branches": "yes"}}, bank)
	require.ErrorContains(t, refused.LoadLatestVersion(), "sdk-branches")
}
