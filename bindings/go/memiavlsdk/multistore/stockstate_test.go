package multistore

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

func TestEmptyDatabaseImportsTheStockStateOnce(t *testing.T) {
	missing, empty := filepath.Join(t.TempDir(), "memiavl.db"), t.TempDir()
	check(load(newOurs(t, Config{Dir: empty}, bank)).Close())
	for _, dir := range []string{missing, empty} {
		db, logs := dbm.NewMemDB(), &bytes.Buffer{}
		stock := load(newStock(db, bank))
		imported := commitBlocks(stock, engine.RecentHeights+3)
		ours := newOurs(t, Config{Dir: dir, StockDB: db, Logger: log.NewLogger(logs, log.ColorOption(false))}, bank)
		// An upgrade's store loader asks this before it loads.
		require.Equal(t, imported, ours.LastCommitID())
		require.Contains(t, logs.String(), "imported the stock store's state")
		require.Contains(t, logs.String(), "heights left out: those before 3")
		next := commitBlocks(load(ours), 1)
		require.Equal(t, commitBlocks(stock, 1), next)
		_, err := ours.Restore(9, snapshottypes.CurrentFormat, nil)
		require.ErrorContains(t, err, "and application.db too")
		check(ours.Close())

		commitBlocks(stock, 1)
		require.Equal(t, next, load(newOurs(t, Config{Dir: dir, StockDB: db}, bank)).LastCommitID())
	}
}

func TestNodeRollsBackRightAfterItsImportOrIsToldTheWayOut(t *testing.T) {
	db := dbm.NewMemDB()
	stock := load(newStock(db, bank))
	oldest := commitBlocks(stock, 5)
	latest := commitBlocks(stock, engine.RecentHeights)
	ours := load(newOurs(t, Config{StockDB: db}, bank))
	require.False(t, engine.HasArchive(ours.engine.Dir()))
	require.ErrorContains(t, ours.RollbackToVersion(4), "set enable = false under [memiavl], run rollback --hard again")
	require.NotContains(t, ours.RollbackToVersion(latest.Version+1).Error(), "away")
	require.NoError(t, ours.RollbackToVersion(5))
	require.Equal(t, oldest, ours.LastCommitID())
	require.Equal(t, latest, commitBlocks(ours, engine.RecentHeights))

	pruned := dbm.NewMemDB()
	stock = newStock(pruned, bank)
	stock.SetPruning(pruningtypes.NewPruningOptions(pruningtypes.PruningEverything))
	commitBlocks(load(stock), 30)
	ours = load(newOurs(t, Config{StockDB: pruned}, bank))
	require.ErrorContains(t, ours.RollbackToVersion(ours.EarliestVersion()-1), "from a backup")

	items, _ := snapshotAt(t, 8, 0)
	synced := load(newOurs(t, Config{}, bank))
	check(items.restoreInto(synced, 8))
	require.ErrorContains(t, synced.RollbackToVersion(7), "restore height 7 there from a backup")
}

func TestNodeFinishesItsRecentHeightsBeforeItStarts(t *testing.T) {
	db, dir := dbm.NewMemDB(), filepath.Join(t.TempDir(), "memiavl.db")
	stock := load(newStock(db, bank))
	commitBlocks(stock, 3)
	check(load(newOurs(t, Config{Dir: dir, StockDB: db}, bank)).Close())
	latest := commitBlocks(stock, 4)
	check(memiavl.SetImporting(dir, true))
	check(os.WriteFile(dir+links.NodesImport, []byte("7\n"), 0o600))
	require.ErrorContains(t, newOurs(t, Config{Dir: dir, StockDB: dbm.NewMemDB()}, bank).LoadLatestVersion(), "has not finished")
	require.Equal(t, latest, load(newOurs(t, Config{Dir: dir, StockDB: db}, bank)).LastCommitID())
}

func TestImportKeepsAnArchiveOnItsOtherDisk(t *testing.T) {
	db, dir, disk := dbm.NewMemDB(), t.TempDir(), t.TempDir()
	imported := commitBlocks(load(newStock(db, bank)), 3)
	check(os.Symlink(disk, filepath.Join(dir, links.Archive)))
	ours := load(newOurs(t, Config{Dir: dir, StockDB: db, Settings: map[string]any{"archive": true}}, bank))
	require.Equal(t, imported, ours.LastCommitID())
	require.Equal(t, disk, must(os.Readlink(filepath.Join(dir, links.Archive))))
	require.FileExists(t, filepath.Join(disk, "record"))
}

func TestDamagedStockStateStopsTheLoadAndNeverStartsAnEmptyChain(t *testing.T) {
	db, dir := dbm.NewMemDB(), t.TempDir()
	imported := commitBlocks(load(newStock(db, bank)), 3)
	root := []byte("s/k:bank/s\x00\x00\x00\x00\x00\x00\x00\x03\x00\x00\x00\x01")
	whole := must(db.Get(root))
	check(db.Delete(root))
	for i := 0; i < 2; i++ {
		ours := newOurs(t, Config{Dir: dir, StockDB: db}, bank)
		require.Zero(t, ours.LatestVersion())
		require.ErrorContains(t, ours.LoadLatestVersion(), `store "bank" at height 3: its root is missing`)
		check(ours.Close())
	}
	check(db.Set(root, whole))
	require.Equal(t, imported, load(newOurs(t, Config{Dir: dir, StockDB: db}, bank)).LastCommitID())
}

func TestNodeResumesItsOwnImportAndNeverStartsAnEmptyChainOnAnother(t *testing.T) {
	db, dir, logs, small := dbm.NewMemDB(), filepath.Join(t.TempDir(), "memiavl.db"), &bytes.Buffer{}, types.NewKVStoreKey("small")
	stock := load(newStock(db, bank, small))
	imported := commitBlocks(stock, 3)
	stopped := must(memiavl.BeginStoreImport(dir, 1, ""))
	check(stopped.AddStore("small", memiavl.Hash(committerOf(stock, small).LastCommitID().Hash), &bytes.Buffer{}))
	check(stopped.Close())
	start := func(db dbm.DB) *Store {
		return newOurs(t, Config{Dir: dir, StockDB: db, Logger: log.NewLogger(logs, log.ColorOption(false))}, bank, small)
	}
	require.ErrorContains(t, start(db).LoadLatestVersion(), "has not finished; run the import or the restore again")

	check(os.WriteFile(dir+links.NodesImport, []byte("3\n"), 0o600))
	require.ErrorContains(t, start(dbm.NewMemDB()).LoadLatestVersion(), "has not finished; run the import or the restore again")
	require.Equal(t, imported, load(start(db)).LastCommitID())
	require.Contains(t, logs.String(), "stores_resumed=1")
	require.NoFileExists(t, dir+links.NodesImport)
}

func TestNodesImportThatHasFailedAmongTheNodesIsResumed(t *testing.T) {
	db, dir := dbm.NewMemDB(), filepath.Join(t.TempDir(), "memiavl.db")
	imported := commitBlocks(load(newStock(db, bank)), 3)
	child := []byte("s/k:bank/s\x00\x00\x00\x00\x00\x00\x00\x03\x00\x00\x00\x02")
	whole := must(db.Get(child))
	check(db.Delete(child))
	require.ErrorContains(t, newOurs(t, Config{Dir: dir, StockDB: db}, bank).LoadLatestVersion(), "a node of its tree is missing")
	_, err := memiavl.Open(dir, memiavl.Options{CreateIfMissing: true})
	require.ErrorContains(t, err, "has not finished")
	check(db.Set(child, whole))
	require.Equal(t, imported, load(newOurs(t, Config{Dir: dir, StockDB: db}, bank)).LastCommitID())
}

func TestUnfinishedImportOfAHistoryIsRefused(t *testing.T) {
	dir := t.TempDir()
	ours := load(newOurs(t, Config{Dir: dir}, bank))
	commitBlocks(ours, 1)
	check(ours.Close())
	check(memiavl.SetImporting(dir, true))
	require.ErrorContains(t, newOurs(t, Config{Dir: dir}, bank).LoadLatestVersion(), "run the same import command again")
}
