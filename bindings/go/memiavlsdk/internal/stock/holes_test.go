package stock

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

// countingChain has a bank of 64 keys. Each later block writes the last key, and those that rewrites gives.
func countingChain(last int64, rewrites map[int64][]int) *chain {
	c := newChain(dbm.NewMemDB())
	keys, pairs := c.store.StoreKeysByName(), map[string]string{}
	c.store.GetKVStore(keys["idle"]).Set([]byte("idle"), []byte("idle"))
	for height := int64(1); height <= last; height++ {
		written := append([]int{63}, rewrites[height]...)
		for key := 0; height == 1 && key < 63; key++ {
			written = append(written, key)
		}
		for _, number := range written {
			key, value := fmt.Sprintf("%02d", number), fmt.Sprint(height)
			c.store.GetKVStore(keys["bank"]).Set([]byte(key), []byte(value))
			pairs[key] = value
		}
		c.pairs[height] = map[string]map[string]string{"bank": maps.Clone(pairs), "empty": {}, "gov": {}, "idle": {"idle": "idle"}}
		c.commit(height)
	}
	return c
}

// editLeaf changes the record of a key of the bank at a height. It deletes it if edit gives nil.
func (c *chain) editLeaf(height int64, number int, edit func(record []byte) []byte) {
	c.editNode(height, number, func(n *node) bool { return n.height == 0 }, edit)
}

func (c *chain) editNode(height int64, number int, isWanted func(*node) bool, edit func(record []byte) []byte) {
	bank, tree, n := must(readCommit(SourceOf(c.db), height)).stores[0], newTree(SourceOf(c.db), "bank"), node{}
	check(tree.root(&n, bank))
	var id nodeID
	for parent := n; !isWanted(&n); parent = n {
		if id = n.children[1]; fmt.Sprintf("%02d", number) < string(n.key) {
			id = n.children[0]
		}
		check(tree.load(&n, id, &parent))
	}
	if record := edit(slices.Clone(must(c.db.Get(tree.keyOf(id))))); record == nil {
		check(c.db.Delete(tree.keyOf(id)))
	} else {
		check(c.db.Set(tree.keyOf(id), record))
	}
}

func deleted([]byte) []byte { return nil }

func (c *chain) deleteRoots(store string, first, last int64) {
	for version := first; version <= last; version++ {
		tree := newTree(nil, store)
		check(c.db.Delete(tree.keyOf(nodeID{version: version, nonce: rootNonce})))
		check(c.db.Delete(append(tree.prefix, legacyRootKey(version)...)))
	}
}

func (c *chain) editCommit(height int64, change func(*types.CommitInfo)) {
	var info types.CommitInfo
	check(info.Unmarshal(must(c.db.Get(commitKey(height)))))
	change(&info)
	check(c.db.Set(commitKey(height), must(info.Marshal())))
}

// holedChain lacks heights 10 to 19, which have the key 20 of height 10.
func holedChain() *chain {
	c := countingChain(30, map[int64][]int{10: {20}, 20: {20}})
	c.editLeaf(10, 20, deleted)
	return c
}

func TestEveryReadableHeightAroundAHoleIsImported(t *testing.T) {
	const bank = `; store "bank": `
	flipLast := func(record []byte) []byte { record[len(record)-1] ^= 1; return record }
	for name, test := range map[string]struct {
		harm     func(*chain)
		first    int64
		lost     []Heights
		warnings []string
	}{
		"missing roots": {func(c *chain) { c.deleteRoots("bank", 7, 9); c.deleteRoots("bank", 29, 29) },
			1, []Heights{{7, 9}, {29, 29}}, []string{"7 to 9, 29" + bank + "its root is missing"}},
		"missing root of an unchanged store": {func(c *chain) { c.deleteRoots("idle", 7, 9) }, 1, nil, nil},
		"missing leaf": {func(c *chain) { c.editLeaf(10, 20, deleted) },
			1, []Heights{{10, 19}}, []string{"10 to 19" + bank + "a node of its tree is missing"}},
		"missing legacy leaf": {func(c *chain) { c.toLegacy(); c.editLeaf(10, 20, deleted) },
			1, []Heights{{10, 19}}, []string{"10 to 19" + bank + "a node of its tree is missing"}},
		"damaged value": {func(c *chain) { c.editLeaf(10, 20, flipLast) },
			1, []Heights{{10, 19}}, []string{"10 to 19" + bank + "a hash in its tree is wrong"}},
		"damaged key of a branch, which no hash covers": {func(c *chain) {
			c.editNode(10, 20, func(n *node) bool { return n.height == 1 }, func(record []byte) []byte { record[3] = '9'; return record })
		}, 1, []Heights{{10, 19}}, []string{"10 to 19" + bank + "a node of its tree is damaged"}},
		"missing commit infos": {func(c *chain) {
			for height := int64(8); height <= 21; height++ {
				check(c.db.Delete(commitKey(height)))
			}
		}, 1, []Heights{{8, 21}}, []string{"8 to 21; the commit info is missing"}},
		"commit info that is cut short": {func(c *chain) { check(c.db.Set(commitKey(5), must(c.db.Get(commitKey(5)))[:2])) },
			1, []Heights{{5, 5}}, []string{"5; the commit info is damaged"}},
		"legacy branch with a negative version": {func(c *chain) {
			c.toLegacy()
			c.editNode(10, 20, func(n *node) bool { return n.height == 1 }, func(record []byte) []byte { record[2] ^= 1; return record })
		}, 1, []Heights{{10, 19}}, []string{"10 to 19" + bank + "a node of its tree is damaged"}},
		"several causes": {func(c *chain) {
			c.deleteRoots("bank", 5, 5)
			check(c.db.Set(commitKey(6), []byte{0xff}))
			c.editCommit(7, func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Hash[0]++ })
			c.editCommit(8, func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Version = 90 })
		}, 1, []Heights{{5, 8}}, []string{"5 to 8" + bank + "its root is missing (pruned or lost); the commit info is damaged, " +
			"or from a Cosmos SDK before 0.40" + bank + "its root is not the one"}},
		"start without a leaf": {func(c *chain) { c.editLeaf(1, 20, deleted) },
			10, nil, []string{"1 to 9" + bank + "a node of its tree is missing"}},
		"start pruned in one store": {func(c *chain) { c.deleteRoots("bank", 1, 6) },
			7, nil, []string{"those up to 6, of which the source has only a part, as after pruning was stopped" + bank + "its root is missing"}},
		"start without commit infos": {func(c *chain) { check(errors.Join(c.db.Delete(commitKey(1)), c.db.Delete(commitKey(2)))) },
			3, nil, []string{"those up to 2, of which the source has only a part, as after pruning was stopped; the commit info is missing"}},
	} {
		t.Run(name, func(t *testing.T) {
			c, dir := countingChain(30, map[int64][]int{10: {20}, 20: {20}}), t.TempDir()
			test.harm(c)
			result := must(run(SourceOf(c.db), dir, Options{History: true}))
			requireWarnings(t, result, test.warnings...)
			require.ElementsMatch(t, test.lost, result.LostHeights)
			require.Zero(t, result.StoresResumed)
			c.requireImported(t, dir, test.first, test.lost...)
		})
	}
}

func TestHeightsAfterTheDeletionOfAStoreWithoutRootsAreImported(t *testing.T) {
	c, dir := upgradedChain(dbm.NewMemDB()), t.TempDir()
	for _, key := range keysOf(c.db, "s/k:late/") {
		check(c.db.Delete(key))
	}
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})), `13 to 27; store "late": its root is missing`)
	c.requireImported(t, dir, 1, Heights{13, 27})
}

func TestHeightThatDoesNotFollowFromTheOneBeforeIsImportedWhole(t *testing.T) {
	c, dir := countingChain(9, nil), t.TempDir()
	old, tree := must(readCommit(SourceOf(c.db), 3)).stores[0], newTree(nil, "bank")
	check(c.db.Set(tree.keyOf(nodeID{version: 9, nonce: rootNonce}), nodeID{version: 3, nonce: rootNonce}.appendKey(nil)))
	c.editCommit(9, func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Hash = old.root[:] })
	c.hashes[9], c.pairs[9] = c.hashes[3], c.pairs[3]
	result := must(run(SourceOf(c.db), dir, Options{History: true}))
	requireWarnings(t, result, "height 9 does not follow from the one before it")
	require.Empty(t, result.LostHeights)
	c.requireImported(t, dir, 1)
}

// wholeImports returns the heights at which an import has begun to write a whole state.
func wholeImports(t *testing.T, c *chain, limits limits) (heights []int64) {
	var lock sync.Mutex
	i := &importer{Options: Options{History: true}, dir: t.TempDir(), limits: limits}
	i.source = &watched{Source: SourceOf(c.db), onRead: func(int64) error {
		lock.Lock()
		defer lock.Unlock()
		if i.progress.allKeys.Load() > 0 && i.progress.lastHeight.Load() == 0 {
			heights = append(heights, i.progress.height.Load())
		}
		return nil
	}}
	must(i.run(context.Background()))
	return slices.Compact(heights)
}

func TestLongHoleIsNotImportedWholeAtEachHeight(t *testing.T) {
	// The missing leaves heal one by one, and the last lies far behind the others.
	rewrites := map[int64][]int{2: {0, 1, 2, 3, 4, 5, 6, 7, 56}, 40: {56}}
	for key := 0; key < 8; key++ {
		rewrites[int64(10+key)] = []int{key}
	}
	c := countingChain(50, rewrites)
	for _, key := range rewrites[2] {
		c.editLeaf(2, key, deleted)
	}
	require.Equal(t, []int64{1, 40}, wholeImports(t, c, defaultLimits()))
	// That is beyond what is audited, so it takes one attempt to find it.
	require.Equal(t, []int64{1, 17, 40}, wholeImports(t, c, tiny))

	early, _ := written("1.1.2-added-store")
	require.Equal(t, []int64{1, 9}, wholeImports(t, early, tiny))
}

func TestPrunedHeightsAreSkippedWithoutAReadOfEach(t *testing.T) {
	c := countingChain(1200, nil)
	check(c.store.PruneStores(1190))
	for height := int64(1); height < 1100; height++ {
		check(c.db.Delete(commitKey(height)))
	}
	source := &watched{Source: SourceOf(c.db)}
	found := must((&search{source: source, limits: tiny}).next(context.Background(), 1, 1200, &gap{}))
	require.EqualValues(t, 1191, found.height)
	require.Less(t, source.gets.Load()+source.scans.Load(), int64(50))
}

func TestNextCommitInfoIsFoundAmongKeysThatSortAsText(t *testing.T) {
	db, heights := dbm.NewMemDB(), []int64{2, 9, 10, 19, 20, 100, 199, 1001, 1010, 1100}
	for _, height := range heights {
		check(db.Set(commitKey(height), []byte{1}))
	}
	check(errors.Join(db.Set([]byte("s/latest"), []byte{1}), db.Set([]byte("s/3x"), []byte{1})))
	for from := int64(1); from <= 1100; from++ {
		position, _ := slices.BinarySearch(heights, from)
		require.Equal(t, min(heights[position], 1050), must(nextCommitInfo(context.Background(), SourceOf(db), from, 1050)), "from %d", from)
	}
}

func TestOnlyTheNewestSingleHeightsAreImportedAndEveryRun(t *testing.T) {
	c := countingChain(30, nil)
	c.toLegacy()
	// That leaves 2, 5 and 6, 9, 12, 15, 18, and all from 21.
	for _, pruned := range []Heights{{1, 1}, {3, 4}, {7, 8}, {10, 11}, {13, 14}, {16, 17}, {19, 20}} {
		for _, name := range c.names {
			c.deleteRoots(name, pruned.First, pruned.Last)
		}
	}
	dir := t.TempDir()
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})),
		"2 to 4; the source keeps more single heights",
		`7 to 11; store "bank": its root is missing (pruned or lost); the source keeps more single heights`,
		"13 to 14, 16 to 17, 19 to 20;")
	c.requireImported(t, dir, 5, Heights{7, 11}, Heights{13, 14}, Heights{16, 17}, Heights{19, 20})
	for kept, expected := range map[int]int64{4: 2, 5: 0} {
		require.Equal(t, expected, must(lastSurplusSingle(SourceOf(c.db), must(latestCommit(SourceOf(c.db))), kept)))
	}
}

func TestFailedReadOrCancellationIsNeverAHole(t *testing.T) {
	c, unplugged := holedChain(), errors.New("unplugged")
	whole := &watched{Source: SourceOf(c.db)}
	expected := must(run(whole, t.TempDir(), Options{History: true}))
	for at := int64(1); at < whole.gets.Load()+whole.scans.Load(); at += 11 {
		at, cause := at, []error{unplugged, context.Canceled}[at%2]
		ctx, cancel := context.WithCancel(context.Background())
		// Only one read fails, so an import that passed over it would go on.
		var reads atomic.Int64
		i := &importer{Options: Options{History: true}, dir: t.TempDir(), limits: tiny}
		i.source = &watched{Source: SourceOf(c.db), onRead: func(int64) error {
			if reads.Add(1) != at {
				return nil
			} else if cause == unplugged {
				return cause
			}
			cancel()
			return nil
		}}
		result, err := i.run(ctx)
		cancel()
		// A read ahead into the hole may fail without harm.
		if err != nil {
			require.ErrorIs(t, err, cause)
			result = must(run(SourceOf(c.db), i.dir, Options{History: true}))
		}
		require.Equal(t, expected.Warnings, result.Warnings, "read %d", at)
		c.requireImported(t, i.dir, 1, Heights{10, 19})
	}
}

func TestImportThatStoppedInsideAGapKeepsItsFinishedStores(t *testing.T) {
	c, dir, unplugged := upgradedChain(dbm.NewMemDB()), t.TempDir(), errors.New("unplugged")
	check(c.db.Delete(commitKey(9)))
	i := &importer{Options: Options{History: true}, dir: dir, limits: tiny}
	i.limits.stores = 1
	i.source = &watched{Source: SourceOf(c.db), onRead: func(int64) error {
		keys, all := i.progress.keys.Load(), i.progress.allKeys.Load()
		if i.progress.height.Load() == 10 && i.progress.lastHeight.Load() == 0 && keys > all/2 && keys < all {
			return unplugged
		}
		return nil
	}}
	_, err := i.run(context.Background())
	require.ErrorIs(t, err, unplugged)
	c.requireHeights(t, dir, 1, 8)
	require.Positive(t, must(run(SourceOf(c.db), dir, Options{History: true})).StoresResumed)
	c.requireImported(t, dir, 1, Heights{9, 9})
}

// stoppedAt returns an unfinished import that has failed at the latest height.
func stoppedAt(t *testing.T, height int64) string {
	c, dir := countingChain(height+1, nil), t.TempDir()
	c.deleteRoots("bank", height+1, height+1)
	_, err := run(SourceOf(c.db), dir, Options{History: true})
	require.ErrorContains(t, err, "that is the latest height, so roll the node back")
	require.ErrorContains(t, err, fmt.Sprint("keeps what is imported, up to height ", height))
	require.True(t, must(memiavl.IsImporting(dir)))
	return dir
}

func TestFailedRunDoesNotBlockOneWithOtherFlags(t *testing.T) {
	c := countingChain(20, nil)
	for _, test := range []struct {
		options  Options
		lost     []Heights
		warnings []string
	}{
		{Options{History: true}, nil, nil},
		{Options{History: true, From: 12}, []Heights{{6, 11}}, []string{"already began at height 1", "6 to 11; the import was told to go on at height 12"}},
		{Options{}, []Heights{{6, 19}}, []string{"6 to 19; the import was told to go on at height 20"}},
	} {
		dir := stoppedAt(t, 5)
		requireWarnings(t, must(run(SourceOf(c.db), dir, test.options)), test.warnings...)
		c.requireImported(t, dir, 1, test.lost...)
	}
}

func TestSoundHeightThatTheLibraryRefusesIsAnErrorThatSaysHowToGoOn(t *testing.T) {
	c, dir := countingChain(9, nil), t.TempDir()
	c.editCommit(5, func(info *types.CommitInfo) { info.StoreInfos[1].Name = "a/b" })
	_, err := run(SourceOf(c.db), dir, Options{History: true})
	require.ErrorIs(t, err, memiavl.ErrInvalid)
	require.ErrorContains(t, err, "--from-height 6 leaves that height out")
	must(run(SourceOf(c.db), dir, Options{History: true, From: 6}))
	c.requireImported(t, dir, 1, Heights{5, 5})
}

func TestGapThatARollbackHasRemovedIsImportedAndNoLongerReported(t *testing.T) {
	c, dir := countingChain(20, nil), stoppedAt(t, 5)
	must(run(SourceOf(c.db), dir, Options{}))
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{})), "6 to 19")
	db := must(memiavl.Open(dir, memiavl.Options{}))
	check(errors.Join(db.Rollback(5), db.Close()))
	for try := 0; try < 2; try++ {
		requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})))
	}
	c.requireImported(t, dir, 1)

	check(os.WriteFile(filepath.Join(dir, "__import-gaps"), []byte("[{"), 0o600))
	_, err := run(SourceOf(c.db), dir, Options{History: true})
	require.ErrorContains(t, err, "__import-gaps is damaged")
}

func TestLaterRunAddsTheOlderHeightsThatItIsAskedFor(t *testing.T) {
	c, dir := countingChain(20, nil), t.TempDir()
	must(run(SourceOf(c.db), dir, Options{History: true, From: 8}))
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true, From: 8})), "those before 8")
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true, From: 4})), "those before 4")
	c.requireImported(t, dir, 4)
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})))
	c.requireImported(t, dir, 1)
}

func TestSourceThatHasStateSyncedSinceFinishesAnImport(t *testing.T) {
	dir, c := stoppedAt(t, 5), countingChain(20, nil)
	check(c.store.PruneStores(17))
	for height := int64(1); height <= 17; height++ {
		check(c.db.Delete(commitKey(height)))
	}
	for try := 0; try < 2; try++ {
		requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})), "6 to 17; the source lacks height 5, so nothing shows")
	}
	c.requireImported(t, dir, 1, Heights{6, 17})
}

func TestLostHeightsAreToldWithoutTheFileOfTheirCauses(t *testing.T) {
	c, dir := holedChain(), t.TempDir()
	must(run(SourceOf(c.db), dir, Options{History: true}))
	check(os.Remove(filepath.Join(dir, "__import-gaps")))
	result := must(run(SourceOf(c.db), dir, Options{History: true}))
	requireWarnings(t, result, "10 to 19; the database has lost them")
	require.Equal(t, []Heights{{10, 19}}, result.LostHeights)
}

func TestLaterFromHeightMakesNoGapInAFinishedArchive(t *testing.T) {
	c, dir := countingChain(20, nil), t.TempDir()
	must(run(SourceOf(countingChain(10, nil).db), dir, Options{History: true}))
	require.Empty(t, must(run(SourceOf(c.db), dir, Options{History: true, From: 15})).LostHeights)
	c.requireImported(t, dir, 1)
}
