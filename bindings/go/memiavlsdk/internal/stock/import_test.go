package stock

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	gogotypes "github.com/cosmos/gogoproto/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

func upgradedChain(db dbm.DB) *chain {
	c := newChain(db)
	c.grow(12)
	c.upgrade()
	return c
}

func TestEveryRetainedHeightIsTheStockStores(t *testing.T) {
	for name, test := range map[string]struct {
		grow  func(*chain)
		first int64
	}{
		"v1":             {func(c *chain) { c.upgrade() }, 1},
		"v1, pruned":     {func(c *chain) { c.grow(30); check(c.store.PruneStores(17)) }, 18},
		"legacy":         {func(c *chain) { c.grow(30); c.toLegacy() }, 1},
		"legacy, and v1": {func(c *chain) { c.toLegacy(); c.upgrade() }, 1},
	} {
		t.Run(name, func(t *testing.T) {
			c, latest, archive, late := newChain(dbm.NewMemDB()), t.TempDir(), t.TempDir(), t.TempDir()
			c.grow(12)
			test.grow(c)
			height := int64(len(c.hashes))
			result := must(run(SourceOf(c.db), latest, Options{}))
			require.Equal(t, height, result.EarliestVersion)
			requireWarnings(t, result, fmt.Sprintf("those before %d, which the source has too", height))
			c.requireImported(t, latest, height)
			require.NoDirExists(t, filepath.Join(latest, "__archive"))

			result = must(run(SourceOf(c.db), archive, Options{History: true}))
			c.requireImported(t, archive, test.first)
			require.DirExists(t, filepath.Join(archive, "__archive"))
			require.Equal(t, height-test.first+1, result.VersionsImported)
			require.True(t, result.VersionsAsNodes > 0 && result.VersionsAsNodes <= height/5+1, "%+v", result)
			require.Empty(t, result.Warnings)

			requireWarnings(t, must(run(SourceOf(c.db), late, Options{History: true, From: 29})), "those before 29")
			c.requireImported(t, late, 29)
		})
	}
}

func TestLinksToOtherDisksAreKept(t *testing.T) {
	c := upgradedChain(dbm.NewMemDB())
	for first, options := range map[int64]Options{40: {}, 1: {History: true}} {
		dir, disks := t.TempDir(), map[string]string{links.Archive: t.TempDir(), links.Index: t.TempDir()}
		for name, disk := range disks {
			check(os.Symlink(disk, filepath.Join(dir, name)))
		}
		must(run(SourceOf(c.db), dir, options))
		for name, disk := range disks {
			require.Equal(t, disk, must(os.Readlink(filepath.Join(dir, name))))
			require.Equal(t, options.History, len(must(os.ReadDir(disk))) > 0)
		}
		c.requireImported(t, dir, first)
	}
}

func TestLegacyRootThatAnotherHasReplacedIsFoundByItsHash(t *testing.T) {
	c, dir := newChain(dbm.NewMemDB()), t.TempDir()
	c.grow(3)
	c.toLegacy()
	c.restart(nil, c.names...)
	c.grow(5)
	idle := newTree(SourceOf(c.db), "idle")
	key := idle.keyOf(nodeID{version: 1})
	require.NotEmpty(t, must(c.db.Get(key)))
	check(c.db.Set(key, []byte{0, 2, 1, 'k', 1, 'v'}))
	must(run(SourceOf(c.db), dir, Options{}))
	c.requireImported(t, dir, 5)
}

func TestArchiveCatchesUpWithItsSourceAndWithNoOther(t *testing.T) {
	c, other, dir, plain := newChain(dbm.NewMemDB()), newChain(dbm.NewMemDB()), t.TempDir(), t.TempDir()
	c.grow(12)
	must(run(SourceOf(c.db), dir, Options{History: true}))
	must(run(SourceOf(c.db), plain, Options{}))
	require.Zero(t, must(run(SourceOf(c.db), plain, Options{})).VersionsImported)
	behind := t.TempDir()
	must(run(SourceOf(c.db), behind, Options{History: true}))
	c.grow(30)
	other.random.Seed(2)
	other.grow(30)

	refuse := func(db dbm.DB, dir string, options Options, why string) {
		before := fingerprint(dir)
		_, err := run(SourceOf(db), dir, options)
		require.ErrorContains(t, err, why)
		require.Equal(t, before, fingerprint(dir))
	}
	refuse(other.db, dir, Options{History: true}, "its version 12 is none of the source's")
	refuse(other.db, plain, Options{History: true}, "its version 12 is none of the source's")
	blank := t.TempDir()
	check(must(memiavl.Open(blank, memiavl.Options{CreateIfMissing: true})).Close())
	refuse(c.db, blank, Options{History: true}, "it has no block")
	refuse(c.db, plain, Options{}, "it is at version 12, not 30")
	refuse(c.db, t.TempDir(), Options{History: true, From: 31}, "after the source's latest height")
	check(c.store.PruneStores(12))
	result := must(run(SourceOf(c.db), dir, Options{History: true}))
	require.EqualValues(t, 18, result.VersionsImported)
	c.requireImported(t, dir, 1)
	check(c.store.PruneStores(13))
	requireWarnings(t, must(run(SourceOf(c.db), behind, Options{History: true})), `heights left out: 13; store "bank": its root is missing`)
	c.requireImported(t, behind, 1, Heights{13, 13})
}

func TestImportGoesOnAfterAFailureAtAnyRead(t *testing.T) {
	c, unplugged := upgradedChain(dbm.NewMemDB()), errors.New("unplugged")
	for _, options := range []Options{{}, {History: true}} {
		whole := &watched{Source: SourceOf(c.db)}
		first := must(run(whole, t.TempDir(), options)).EarliestVersion
		reads, resumed := whole.gets.Load()+whole.scans.Load(), 0
		for at := reads - 1; at > 0; at -= reads / 12 {
			dir, at := filepath.Join(t.TempDir(), "new"), at
			_, err := run(&watched{Source: SourceOf(c.db), onRead: func(number int64) error {
				if number >= at {
					return unplugged
				}
				return nil
			}}, dir, options)
			require.ErrorIs(t, err, unplugged)
			require.True(t, !must(memiavl.Exists(dir)) || must(memiavl.IsImporting(dir)))
			if result := must(run(SourceOf(c.db), dir, options)); result.StoresResumed > 0 || result.VersionsImported < 41-first {
				resumed++
			}
			c.requireImported(t, dir, first)
		}
		require.Positive(t, resumed)
	}
}

func TestCancelledImportStopsAndHasReportedProgress(t *testing.T) {
	c := upgradedChain(dbm.NewMemDB())
	for _, history := range []bool{false, true} {
		ctx, cancel := context.WithCancel(context.Background())
		var line atomic.Value
		i := &importer{dir: t.TempDir(), limits: tiny}
		i.source = &watched{Source: SourceOf(c.db), onRead: func(int64) error {
			if i.progress.allKeys.Load() > 0 && (!history || i.progress.lastHeight.Load() > 0) {
				for line.Store(""); line.Load() == "" || line.Load() == "looking for the heights to import"; {
					time.Sleep(time.Millisecond)
				}
				cancel()
			}
			return nil
		}}
		i.Options = Options{History: history, Interval: time.Millisecond, Progress: func(text string) { line.Store(text) }}
		_, err := i.run(ctx)
		require.ErrorIs(t, err, context.Canceled)
		require.Regexp(t, map[bool]string{false: `^height 40: \d+ of \d+ keys`, true: `^height 1 of 40$`}[history], line.Load())
	}
}

func TestDamagedRecordGivesTheRightStateAndAWarningOrAnError(t *testing.T) {
	c, failures := newChain(dbm.NewMemDB()), 0
	c.grow(3)
	c.toLegacy()
	c.restart(nil, c.names...)
	c.grow(6)
	keys := append(append(keysOf(c.db, "s/k:bank/s"), keysOf(c.db, "s/k:bank/n")[:40]...), []byte("s/3"), []byte("s/6"))
	for try := 0; try < 80; try++ {
		key, dir := keys[c.random.Intn(len(keys))], t.TempDir()
		whole := must(c.db.Get(key))
		damaged := append([]byte{}, whole...)
		switch at := c.random.Intn(len(whole)); try % 4 {
		case 0:
			damaged = damaged[:at]
		case 1:
			damaged[at%3] ^= 1 << c.random.Intn(8)
		default:
			damaged[at] ^= 1 << c.random.Intn(8)
		}
		check(c.db.Set(key, damaged))
		if result, err := run(SourceOf(c.db), dir, Options{History: true}); err == nil {
			c.requireImported(t, dir, result.EarliestVersion, result.LostHeights...)
			if result.VersionsImported < 6 {
				failures++
				require.NotEmpty(t, result.Warnings)
			}
		} else {
			failures++
			require.ErrorContains(t, err, "that is the latest height")
			require.True(t, !must(memiavl.Exists(dir)) || must(memiavl.IsImporting(dir)), "%v", err)
		}
		check(c.db.Set(key, whole))
	}
	require.Greater(t, failures, 40)
}

func TestCommitInfoThatANodeCannotGoOnFromIsRefused(t *testing.T) {
	c := newChain(dbm.NewMemDB())
	c.grow(4)
	edit := func(key string, change func(*types.CommitInfo)) (undo func()) {
		whole, info := must(c.db.Get([]byte(key))), types.CommitInfo{}
		check(info.Unmarshal(whole))
		change(&info)
		check(c.db.Set([]byte(key), must(info.Marshal())))
		return func() { check(c.db.Set([]byte(key), whole)) }
	}
	addMemoryStore := func(info *types.CommitInfo) { info.StoreInfos = append(info.StoreInfos, types.StoreInfo{Name: "mem"}) }
	for why, change := range map[string]func(*types.CommitInfo){
		"covers memory stores": addMemoryStore,
		"is at version 3":      func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Version = 3 },
		"is no IAVL tree":      func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Hash = []byte("FAKE_HASH") },
		"its root is":          func(info *types.CommitInfo) { info.StoreInfos[0].CommitId.Hash[0]++ },
	} {
		undo, dir := edit("s/4", change), t.TempDir()
		_, err := run(SourceOf(c.db), dir, Options{})
		require.ErrorContains(t, err, why)
		require.False(t, must(memiavl.Exists(dir)))
		undo()
	}

	edit("s/2", addMemoryStore)
	require.Contains(t, must(run(SourceOf(c.db), t.TempDir(), Options{History: true})).Warnings[0], "up to height 2")
	for height, why := range map[int64]string{0: "no committed height", math.MaxUint32: "the commit info is missing", math.MaxUint32 + 1: "heights up to"} {
		check(c.db.Set([]byte("s/latest"), must(gogotypes.StdInt64Marshal(height))))
		dir := filepath.Join(t.TempDir(), "new")
		_, err := run(SourceOf(c.db), dir, Options{})
		require.ErrorContains(t, err, why)
		_, err = os.Stat(dir)
		require.ErrorIs(t, err, os.ErrNotExist)
	}
}
