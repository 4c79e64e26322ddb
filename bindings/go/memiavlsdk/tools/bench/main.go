// Command bench measures memiavl beside the stock store on goleveldb, both through the SDK's
// CommitMultiStore and with a node's default settings. Run it with scripts/bench-sdk.sh.
package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"text/tabwriter"
	"time"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

// The default of iavl-cache-size in app.toml.
const stockCacheNodes = 781_250

var (
	keys      = flag.Int("keys", 1_000_000, "keys in the store")
	blocks    = flag.Int("blocks", 50, "blocks to time, after a warm-up of 10; fewer if the -workload ends")
	input     = flag.String("workload", "", "time only the commits of this iavl-bench directory, instead of generating -keys")
	fastIndex = flag.Bool("fast-index", true, "give the stock store its fast index")
	parent    = flag.String("dir", "", "where to put the databases (default: the temporary directory)")
)

type result struct {
	figures []figure
	blocks  int
	last    types.CommitID
}

func main() {
	if flag.Parse(); *keys < changesPerBlock || *blocks < 1 {
		fmt.Fprintf(os.Stderr, "-keys must be at least %d, and -blocks at least 1\n", changesPerBlock)
		os.Exit(2)
	}
	if *history || *imports || *queue {
		run := runHistory
		if *imports {
			run = runImport
		} else if *queue {
			run = runQueue
		}
		if err := run(); err != nil {
			fmt.Fprintln(os.Stderr, "error:", err)
			os.Exit(2)
		}
		return
	}
	name, forOurs, forStock := fmt.Sprintf("%d keys", *keys), source(newWorkload()), source(newWorkload())
	if *input != "" {
		files, err := openReplay(*input)
		if err != nil {
			fmt.Fprintln(os.Stderr, "error:", err)
			os.Exit(2)
		}
		again := *files
		name, forOurs, forStock = fmt.Sprintf("%s, %d stores", *input, len(files.stores)), files, &again
	}
	dir := must(os.MkdirTemp(*parent, "memiavl-bench-"))
	defer os.RemoveAll(dir)
	ours, stock := runOurs(filepath.Join(dir, "memiavl.db"), forOurs), runStock(dir, forStock)
	if !bytes.Equal(ours.last.Hash, stock.last.Hash) {
		panic(fmt.Sprintf("memiavl ends at %v, and the stock store at %v", ours.last, stock.last))
	}

	fmt.Printf("%s, %d blocks, stock fast index: %t; both end at app hash %x\n\n", name, ours.blocks, *fastIndex, ours.last.Hash)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "\tmemiavl\tstock\ttimes faster")
	for index, our := range ours.figures {
		their := stock.figures[index].each
		fmt.Fprintf(table, "%s\t%v\t%v\t%.3g\n", our.name, rounded(our.each), rounded(their), float64(their)/float64(our.each))
	}
	check(table.Flush())
}

func runOurs(dir string, from source) result {
	store := multistore.New(multistore.Config{Dir: dir})
	commit(load(store, from), from)
	check(store.Close())
	// A running node has nearly all of its state in a snapshot.
	db := must(memiavl.Open(dir, memiavl.Options{}))
	check(errors.Join(db.Snapshot(memiavl.SnapshotFull), db.Close()))

	store = multistore.New(multistore.Config{Dir: dir})
	defer store.Close()
	return measure(load(store, from), from)
}

// The stock store is not reopened, so its caches stay warm.
func runStock(dir string, from source) result {
	db := must(dbm.NewGoLevelDB("application", dir, nil))
	defer db.Close()
	store := rootmulti.NewStore(db, log.NewNopLogger(), metrics.NewNoOpMetrics())
	store.SetIAVLCacheSize(stockCacheNodes)
	store.SetIAVLDisableFastNode(!*fastIndex)
	commit(load(store, from), from)
	return measure(store, from)
}

func load(store types.CommitMultiStore, from source) types.CommitMultiStore {
	for _, key := range from.storeKeys() {
		store.MountStoreWithDB(key, types.StoreTypeIAVL, nil)
	}
	check(store.LoadLatestVersion())
	return store
}

func measure(store types.CommitMultiStore, from source) result {
	figures, timed := measureCommits(store, from, *blocks)
	// Only the generator knows which keys are present.
	if generated, ok := from.(*workload); ok {
		figures = append(figures, measureReads(store, generated)...)
	}
	return result{figures, timed, store.LastCommitID()}
}

// rounded keeps three digits.
func rounded(duration time.Duration) time.Duration {
	unit := time.Nanosecond
	for duration/unit >= 1000 {
		unit *= 10
	}
	return duration.Round(unit)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
