//go:build go1.25

package multistore

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

var seeds = flag.Uint64("seeds", 24, "how many histories the differential test runs")

const blocksPerSeed = 80

var (
	transientKey = types.NewTransientStoreKey("transient")
	memoryKey    = types.NewMemoryStoreKey("memory")
)

// twins are our store and the stock one, which are given the same random history.
type twins struct {
	t      *testing.T
	random *rand.Rand
	// How often each thing was done, so that a history cannot silently skip one.
	done map[string]int

	ours, stock rootStore
	dir         string
	db          dbm.DB
	fastIndex   bool
	traced      bool
	traces      [2]bytes.Buffer

	isArchive bool
	index     indexUse
	// Without threads, how far the index and the packing have got depends on the seed alone.
	threads bool
	// A calm history has few upgrades and state syncs, so it gets long and can roll back far.
	calm bool
	// Whether the first store is many levels high. An upgrade may rename that one, and never deletes it.
	tall bool
	// What both stores answered while each version was the latest.
	answers map[int64][]answer

	keys []types.StoreKey
	// The first version of each store. The stock store cannot read one before it.
	since    map[types.StoreKey]int64
	earliest int64
	// Nor can it roll back past an upgrade.
	lastUpgrade int64
	created     int

	restored, rolledBack bool

	sources sources
}

// indexUse is what happens to the history index.
type indexUse int

const (
	indexKept indexUse = iota
	indexDeletedAtRestarts
	indexOff
	indexSwitchedAtRestarts
)

func TestBehavesAsTheStockStore(t *testing.T) {
	done := map[string]int{}
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &twins{t: t, random: rand.New(rand.NewPCG(seed, 0)), done: done, since: map[types.StoreKey]int64{}}
			w.dir, w.db, w.fastIndex, w.traced = t.TempDir(), dbm.NewMemDB(), seed%2 == 0, seed%7 == 0
			w.isArchive, w.threads, w.calm, w.answers = seed%3 != 2, seed%4 != 0, seed%8 < 2, map[int64][]answer{}
			w.index = []indexUse{indexKept, indexDeletedAtRestarts, indexOff, indexSwitchedAtRestarts, indexKept}[seed%5]
			// Tracing the scans of a tall store takes long.
			w.tall = !w.traced && (seed%5 == 0 || seed%18 == 1 || seed%18 == 3)
			w.run()
		})
	}
	t.Log(done)
	if !strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
		for _, what := range append([]string{
			"add", "rename", "delete", "restart", "rollback", "state sync", "proof", "past read",
			"proof of an empty value", "proof next to an empty value", "proof in an empty store",
			"old proof of an empty value", "old proof next to an empty value", "old proof in an empty store",
			"past subspace", "past answer of a removed store", "index deleted",
			"deep old proof of presence", "deep old proof of absence", "deep old proof of a renamed store",
			"deep old proof after a restart", "deep old proof after a rollback", "deep old proof after an upgrade",
			"proof from the index",
			"reads with runs", "reads without runs", "reads with packed segments", "reads with thinned snapshots",
		}, doneInGeneration...) {
			require.NotZero(t, done[what], what)
		}
	}
}

func (w *twins) run() {
	for range 1 + w.random.IntN(4) {
		w.keys = append(w.keys, w.newKey(0))
	}
	w.restart(nil)
	w.earliest = 1
	if w.oneIn(3) {
		w.earliest = 2 + w.random.Int64N(1<<21)
		w.same("initial version", func(store rootStore) any { return store.SetInitialVersion(w.earliest) })
	}
	for range blocksPerSeed {
		w.operate([2]types.MultiStore{w.ours, w.stock}, 0)
		w.operateAsGeneration()
		w.changeTallStore()
		w.commit()
		w.checkSources()
		w.rememberAnswers()
		w.rememberTallProofs()
		w.noteFiles()
		w.readHistory()
		event := w.random.IntN(30)
		if w.calm && slices.Contains([]int{2, 3, 4, 6}, event) && !w.oneIn(5) {
			continue
		}
		switch event {
		case 0, 1:
			// Whatever was not committed must be gone.
			w.operate([2]types.MultiStore{w.ours, w.stock}, 0)
			w.restart(nil)
			w.proveOldHeights("a restart")
		case 2, 3, 4:
			w.upgrade()
			w.proveOldHeights("an upgrade")
		case 5:
			w.rollBack()
			w.proveOldHeights("a rollback")
		case 6:
			w.stateSync()
		case 7, 8:
			// Snapshots in the background, and so pruning, may lag behind such fast blocks.
			check(w.ours.(*Store).engine.DB().Snapshot(memiavl.SnapshotAuto))
		}
	}
	for height := w.earliest; height <= w.stock.LatestVersion(); height++ {
		w.askAgain(height)
	}
	require.Equal(w.t, w.isArchive, engine.HasArchive(w.dir))
}

func (w *twins) settings() map[string]any {
	settings := eagerSettings()
	settings["log-segment-bytes"], settings["checkpoint-interval"], settings["threads"] = 1000, 12, w.threads
	settings["history-index"] = w.index != indexOff && (w.index != indexSwitchedAtRestarts || w.oneIn(2))
	return settings
}

// noteFiles counts what the next reads find on disk.
func (w *twins) noteFiles() {
	has := func(pattern string) bool { return len(must(filepath.Glob(filepath.Join(w.dir, pattern)))) > 0 }
	if has(links.Index + "/[0-9]*[0-9]") {
		w.done["reads with runs"]++
	} else if w.index == indexOff {
		w.done["reads without runs"]++
	}
	if has(links.Archive + "/[0-9]*") {
		w.done["reads with packed segments"]++
	}
	// Without threads, no snapshot is skipped.
	snapshots := must(filepath.Glob(filepath.Join(w.dir, "snapshot-*")))
	if w.isArchive && !w.threads && int64(len(snapshots)) < (w.stock.LatestVersion()-w.earliest)/4 {
		w.done["reads with thinned snapshots"]++
	}
}

func (w *twins) oneIn(count int) bool { return w.random.IntN(count) == 0 }

func (w *twins) same(what string, ask func(rootStore) any) {
	w.t.Helper()
	w.equal(what, ask(w.ours), ask(w.stock))
}

func (w *twins) equal(what string, ours, stock any) {
	w.t.Helper()
	w.done[what]++
	require.Equal(w.t, stock, ours, "%s after version %d", what, w.stock.LatestVersion())
}

// Names come in no order, and are never used again: the stock store keeps a deleted one's nodes.
func (w *twins) newKey(since int64) types.StoreKey {
	w.created++
	key := types.NewKVStoreKey(fmt.Sprintf("%c%d", "aZm_"[w.random.IntN(4)], w.created))
	w.since[key] = since
	return key
}

func (w *twins) restart(upgrades *types.StoreUpgrades, alsoMounted ...types.StoreKey) {
	if w.ours != nil {
		check(w.ours.(*Store).Close())
	}
	if w.index == indexDeletedAtRestarts && w.oneIn(2) {
		check(os.RemoveAll(filepath.Join(w.dir, links.Index)))
		w.done["index deleted"]++
	}
	keys := slices.Concat(w.keys, alsoMounted, volatileKeys)
	w.ours, w.stock = newOurs(w.t, Config{Dir: w.dir, Settings: w.settings(), OnMetric: w.sources.note}, keys...), newStock(w.db, keys...)
	if w.isArchive {
		w.ours.SetPruning(pruneNothing)
	}
	for side, store := range []rootStore{w.ours, w.stock} {
		w.traces[side].Reset()
		store.SetIAVLDisableFastNode(!w.fastIndex)
		if w.traced {
			trace(store, &w.traces[side])
		}
		store.AddListeners([]types.StoreKey{w.keys[0], w.keys[len(w.keys)-1], transientKey})
	}
	w.same("version before a load", func(store rootStore) any { return store.LastCommitID().Version })
	w.same("restart", func(store rootStore) any {
		check(store.LoadLatestVersionAndUpgrade(upgrades))
		return []any{store.LastCommitID(), store.WorkingHash()}
	})
	w.sources.startAgain()
}

func (w *twins) commit() {
	if !w.oneIn(4) {
		w.same("working hash", func(store rootStore) any { return store.WorkingHash() })
	}
	w.same("commit", func(store rootStore) any {
		committed := store.Commit()
		markTraces(store, committed.Version)
		return []any{committed, store.LastCommitID(), store.PopStateCache()}
	})
	for _, key := range w.keys {
		w.same("store root", func(store rootStore) any { return committerOf(store, key).LastCommitID() })
	}
	// A branch writes its stores back in the order of a Go map.
	var lines [2][]string
	for side := range lines {
		lines[side] = slices.Sorted(strings.Lines(w.traces[side].String()))
		w.traces[side].Reset()
	}
	w.equal("trace", lines[0], lines[1])
	w.done["traced operation"] += len(lines[0])
}

func (w *twins) upgrade() {
	next := w.stock.LatestVersion() + 1
	var upgrades types.StoreUpgrades
	var kept, stillMounted []types.StoreKey
	for _, key := range w.keys {
		switch choice := w.random.IntN(5); {
		case choice == 0:
			renamed := w.newKey(next)
			upgrades.Renamed = append(upgrades.Renamed, types.StoreRename{OldKey: key.Name(), NewKey: renamed.Name()})
			kept = append(kept, renamed)
			w.done["rename"]++
		case choice == 1 && len(kept) > 0:
			// A store goes if the upgrade names it, if it is no longer mounted, or both.
			if way := w.random.IntN(3); way > 0 {
				upgrades.Deleted = append(upgrades.Deleted, key.Name())
				stillMounted = append(stillMounted, slices.Repeat([]types.StoreKey{key}, way-1)...)
			}
			w.done["delete"]++
		default:
			kept = append(kept, key)
		}
	}
	if w.oneIn(2) {
		added := w.newKey(next)
		upgrades.Added, kept = []string{added.Name()}, append(kept, added)
		w.done["add"]++
	}
	w.keys, w.lastUpgrade = kept, next
	if w.oneIn(3) {
		// The node is stopped before it has committed the upgrade.
		w.restart(&upgrades, stillMounted...)
	}
	w.restart(&upgrades, stillMounted...)
	for _, key := range stillMounted {
		w.same("deleted store", func(store rootStore) any { return pairsOf(store.GetKVStore(key).Iterator(nil, nil), 1) })
	}
}

// stepsBack is usually below few, and sometimes reaches past several checkpoints.
func (w *twins) stepsBack(few int64) int64 {
	if w.oneIn(3) {
		return w.random.Int64N(40)
	}
	return w.random.Int64N(few)
}

func (w *twins) rollBack() {
	target := max(w.stock.LatestVersion()-w.stepsBack(12), w.earliest, w.lastUpgrade)
	w.rolledBack = true
	w.same("rollback", func(store rootStore) any {
		check(store.RollbackToVersion(target))
		return store.LastCommitID()
	})
	if w.oneIn(2) {
		w.restart(nil)
	}
}

// stateSync replaces each store by one that is restored from the other's snapshot.
func (w *twins) stateSync() {
	height := max(w.stock.LatestVersion()-w.stepsBack(5), w.earliest, w.lastUpgrade)
	oursSource, stockSource := newManager(w.t, w.ours), newManager(w.t, w.stock)
	snapshot := must(stockSource.Create(uint64(height)))
	w.equal("snapshot", must(oursSource.Create(uint64(height))), snapshot)

	w.dir, w.db, w.earliest, w.restored = w.t.TempDir(), dbm.NewMemDB(), height, true
	w.restart(nil)
	check(transfer(snapshot, stockSource, newManager(w.t, w.ours)))
	check(transfer(snapshot, oursSource, newManager(w.t, w.stock)))
	w.same("state sync", func(store rootStore) any { return store.LastCommitID() })
}
