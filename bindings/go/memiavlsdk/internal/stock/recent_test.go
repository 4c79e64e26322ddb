package stock

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	gogotypes "github.com/cosmos/gogoproto/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

func TestRecentHeightsAreImportedWithoutAnArchive(t *testing.T) {
	c := upgradedChain(dbm.NewMemDB())
	for recent, first := range map[uint32]int64{1: 39, 20: 20, 39: 1, 1<<32 - 1: 1} {
		dir := t.TempDir()
		result := must(run(SourceOf(c.db), dir, Options{Recent: recent}))
		require.Equal(t, []int64{first, 41 - first}, []int64{result.EarliestVersion, result.VersionsImported})
		require.Equal(t, first > 1, len(result.Warnings) > 0)
		require.NoDirExists(t, filepath.Join(dir, links.Archive))
		require.Zero(t, must(run(SourceOf(c.db), dir, Options{Recent: recent})).VersionsImported)
		c.requireImported(t, dir, first)

		db := must(memiavl.Open(dir, memiavl.Options{}))
		check(errors.Join(db.Rollback(39), db.Close()))
		c.requireHeights(t, dir, first, 39)
	}
}

func TestHoleOnlyShortensTheRecentHeights(t *testing.T) {
	for name, test := range map[string]struct {
		harm  func(*chain)
		first int64
	}{
		"pruned":                 {func(c *chain) { check(c.store.PruneStores(24)) }, 25},
		"missing root":           {func(c *chain) { c.deleteRoots("bank", 29, 29) }, 30},
		"missing leaf":           {func(c *chain) { c.editLeaf(10, 20, deleted) }, 20},
		"missing leaf, at first": {func(c *chain) { c.editLeaf(1, 20, deleted) }, 10},
		"refused store name": {func(c *chain) {
			c.editCommit(12, func(info *types.CommitInfo) { info.StoreInfos[1].Name = "a/b" })
		}, 13},
	} {
		t.Run(name, func(t *testing.T) {
			c, dir := countingChain(30, map[int64][]int{10: {20}, 20: {20}}), t.TempDir()
			test.harm(c)
			result := must(run(SourceOf(c.db), dir, Options{Recent: 25}))
			require.Equal(t, []int64{test.first, 31 - test.first}, []int64{result.EarliestVersion, result.VersionsImported})
			c.requireImported(t, dir, test.first)
			require.NoDirExists(t, filepath.Join(dir, links.Archive))
		})
	}
}

// failingFrom fails every read from this one on.
func failingFrom(at int64, db dbm.DB) *watched {
	return &watched{Source: SourceOf(db), onRead: func(number int64) error {
		if number >= at {
			return errUnplugged
		}
		return nil
	}}
}

var errUnplugged = errors.New("unplugged")

func linkToOtherDisks(t *testing.T, dir string) map[string]string {
	disks := map[string]string{links.Archive: t.TempDir(), links.Index: t.TempDir()}
	for name, disk := range disks {
		check(os.Symlink(disk, filepath.Join(dir, name)))
	}
	return disks
}

func TestStoppedImportOfRecentHeightsIsMarkedAndGoesOn(t *testing.T) {
	c, options := holedChain(), Options{Recent: 25}
	whole := &watched{Source: SourceOf(c.db)}
	must(run(whole, t.TempDir(), options))
	older, discarded := 0, 0
	for at := int64(1); at < whole.gets.Load()+whole.scans.Load()-20; at += 13 {
		dir, disks := t.TempDir(), map[string]string{}
		if at%2 == 0 {
			disks = linkToOtherDisks(t, dir)
		}
		_, err := run(failingFrom(at, c.db), dir, options)
		require.ErrorIs(t, err, errUnplugged)
		if must(memiavl.Exists(dir)) {
			older++
			require.True(t, must(memiavl.IsImporting(dir)), "read %d", at)
		} else if _, err := os.Stat(filepath.Join(dir, discardedMark)); err == nil {
			discarded++
		}
		must(run(SourceOf(c.db), dir, options))
		c.requireImported(t, dir, 20)
		for name, disk := range disks {
			require.Equal(t, disk, must(os.Readlink(filepath.Join(dir, name))))
			require.Equal(t, name == links.Index, len(must(os.ReadDir(disk))) > 0)
		}
	}
	require.True(t, older > 0 && discarded > 0, "%d, %d", older, discarded)
}

func TestFinishedDatabaseIsNeitherAdvancedNorDiscarded(t *testing.T) {
	dir, options := t.TempDir(), Options{Recent: 25}
	must(run(SourceOf(countingChain(5, nil).db), dir, options))
	for _, c := range []*chain{countingChain(8, nil), holedChain()} {
		_, err := run(SourceOf(c.db), dir, options)
		require.ErrorContains(t, err, "it is at version 5, not")
		require.False(t, must(memiavl.IsImporting(dir)))
		c.requireHeights(t, dir, 1, 5)
	}
}

func TestStoppedImportKeepsItsHeightsIfFewerAreAskedFor(t *testing.T) {
	c := countingChain(60, nil)
	for _, recent := range []uint32{0, 10} {
		dir := t.TempDir()
		must(run(SourceOf(countingChain(30, nil).db), dir, Options{Recent: 25}))
		check(memiavl.SetImporting(dir, true))
		must(run(SourceOf(c.db), dir, Options{Recent: recent, Settings: map[string]any{"incremental-interval": 5}}))
		c.requireImported(t, dir, 5)
	}
}

func TestOnlyANodeDropsAStoppedImportThatTheSourceHasLeftBehind(t *testing.T) {
	for _, prunedTo := range []int64{0, 40} {
		c, dir := countingChain(60, nil), t.TempDir()
		must(run(SourceOf(countingChain(30, nil).db), dir, Options{Recent: 25}))
		check(memiavl.SetImporting(dir, true))
		if prunedTo > 0 {
			check(c.store.PruneStores(prunedTo))
			_, err := run(SourceOf(c.db), dir, Options{Recent: 25})
			require.ErrorContains(t, err, "do not follow its version 30")
		}
		result := must(run(SourceOf(c.db), dir, Options{Recent: 10, IsNodes: true}))
		require.EqualValues(t, 11, result.VersionsImported)
		c.requireImported(t, dir, 50)
	}
}

func TestLinkThatAwaitsAnArchiveStopsNoLaterImport(t *testing.T) {
	c, dir := countingChain(30, nil), t.TempDir()
	disks := linkToOtherDisks(t, dir)
	for _, options := range []Options{{Recent: 5}, {Recent: 5}, {History: true}} {
		must(run(SourceOf(c.db), dir, options))
	}
	c.requireImported(t, dir, 1)
	require.FileExists(t, filepath.Join(disks[links.Archive], "record"))
}

func TestCommitInfoIsReadAsTheSDKReadsIt(t *testing.T) {
	db, info := dbm.NewMemDB(), types.CommitInfo{Version: 7}
	for count := 1; count < 20; count++ {
		id := types.CommitID{Version: 7, Hash: []byte(fmt.Sprintf("%032d", count))}
		info.StoreInfos = append(info.StoreInfos, types.StoreInfo{Name: fmt.Sprint("store", count*7%20), CommitId: id})
		check(db.Set(commitKey(7), must(info.Marshal())))
		commit := must(readCommit(SourceOf(db), 7))
		require.Equal(t, memiavl.Hash(info.Hash()), commit.appHash)
		require.True(t, info.Timestamp.Equal(commit.time))
		info.Timestamp = time.Unix(1_700_000_000, int64(count))
	}
}

func TestEarliestHeightThatStoreV2RecordsIsNoCommitInfo(t *testing.T) {
	c, dir := countingChain(12, nil), t.TempDir()
	check(c.store.PruneStores(9))
	for height := int64(1); height <= 9; height++ {
		check(c.db.Delete(commitKey(height)))
	}
	check(c.db.Set([]byte("s/earliest"), must(gogotypes.StdInt64Marshal(10))))
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})))
	c.requireImported(t, dir, 10)
}
