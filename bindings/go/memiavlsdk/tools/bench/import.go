package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/snapshots"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	dbm "github.com/cosmos/cosmos-db"
	protoio "github.com/cosmos/gogoproto/io"

	"memiavl/bindings/go/memiavlsdk/multistore"
)

var (
	imports     = flag.Bool("import", false, "time memiavl-import beside a state-sync export and its restore, after -blocks blocks")
	stockBlocks = flag.Int("stock-blocks", 20, "with -import: blocks that the stock store commits itself after those, and keeps")
	backend     = flag.String("backend", "goleveldb", "with -import: goleveldb or pebbledb")
)

func openStock(dir string) (*rootmulti.Store, dbm.DB) {
	db := must(dbm.NewDB("application", dbm.BackendType(*backend), dir))
	store := rootmulti.NewStore(db, log.NewNopLogger(), metrics.NewNoOpMetrics())
	store.SetIAVLCacheSize(stockCacheNodes)
	store.SetIAVLDisableFastNode(!*fastIndex)
	load(store, newWorkload())
	return store, db
}

// buildSource makes the database of a node that has joined by state sync. The stock store would take
// hours to commit all blocks itself.
func buildSource(dir, scratch string) {
	work := newWorkload()
	ours := multistore.New(multistore.Config{Dir: filepath.Join(scratch, "chain.db"), Settings: map[string]any{"sync": "manual"}})
	load(ours, work)
	for range 1 + *blocks {
		commit(ours, work)
	}
	stock, db := openStock(dir)
	items, out := io.Pipe()
	height := uint64(ours.LatestVersion())
	go func() {
		out.CloseWithError(ours.Snapshot(height, protoio.NewDelimitedWriter(struct{ io.Writer }{out})))
	}()
	must(stock.Restore(height, snapshottypes.CurrentFormat, protoio.NewDelimitedReader(items, math.MaxInt32)))
	for range *stockBlocks {
		commit(stock, work)
	}
	check(errors.Join(ours.Close(), db.Close()))
}

// runImport needs memiavl and memiavl-import on the PATH.
func runImport() error {
	scratch, err := os.MkdirTemp(*parent, "memiavl-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	dir := *keep
	if dir == "" {
		dir = scratch
	}
	if _, err := os.Stat(filepath.Join(dir, "application.db")); err != nil {
		buildSource(dir, scratch)
	}
	if *stockOnly {
		return nil
	}

	// As `snapshots export` does.
	started := time.Now()
	stock, db := openStock(dir)
	last, chunks := stock.LastCommitID(), filepath.Join(scratch, "snapshots")
	manager := snapshots.NewManager(must(snapshots.NewStore(dbm.NewMemDB(), chunks)), snapshottypes.SnapshotOptions{}, stock, nil, log.NewNopLogger())
	snapshot := must(manager.Create(uint64(last.Version)))
	check(db.Close())
	exported := time.Since(started)
	fmt.Printf("height %d on %s, app hash %x\n\n%-16s %v\n", last.Version, *backend, last.Hash, "export", rounded(exported))

	run := func(name string, arguments ...string) time.Duration {
		command, started := exec.Command(name, arguments...), time.Now()
		out, err := command.CombinedOutput()
		took := time.Since(started)
		if err != nil || !strings.Contains(string(out), fmt.Sprintf("%x", last.Hash)) {
			panic(fmt.Sprintf("%s does not end at the stock store's app hash: %v\n%s", name, err, out))
		}
		return took
	}
	restored := run("memiavl", "restore", filepath.Join(chunks, fmt.Sprint(snapshot.Height), fmt.Sprint(snapshot.Format)), filepath.Join(scratch, "restored.db"))
	imported := run("memiavl-import", dir, filepath.Join(scratch, "imported.db"))
	fmt.Printf("%-16s %v\n%-16s %v\n%-16s %.3g\n", "restore", rounded(restored), "memiavl-import", rounded(imported),
		"times faster", float64(exported+restored)/float64(imported))
	return nil
}
