package stock

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/iavl"
	iavldb "github.com/cosmos/iavl/db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// tiny makes a store of a hundred keys take every path that a large one does.
var tiny = limits{
	stores: 2, readers: 3, pieceKeys: 8, partBytes: 100, partsAhead: 1,
	spilledRecordBytes: 200, bucketBytes: 2000, pendingBytes: 1000, minChunkBytes: 100,
	auditedBranches: 20, singleHeights: 3,
}

func run(source Source, dir string, options Options) (Result, error) {
	options.Settings = map[string]any{"incremental-interval": 7, "checkpoint-interval": 14, "log-segment-bytes": 4000}
	return (&importer{Options: options, source: source, dir: dir, limits: tiny}).run(context.Background())
}

// chain runs the stock store, and remembers each height.
type chain struct {
	db     dbm.DB
	store  *rootmulti.Store
	names  []string
	random *rand.Rand
	hashes map[int64][]byte
	times  map[int64]time.Time
	pairs  map[int64]map[string]map[string]string
}

func newChain(db dbm.DB) *chain {
	c := &chain{db: db, random: rand.New(rand.NewSource(1)), hashes: map[int64][]byte{}, pairs: map[int64]map[string]map[string]string{}}
	c.times = map[int64]time.Time{}
	c.restart(nil, "bank", "empty", "gov", "idle")
	return c
}

func (c *chain) restart(upgrades *types.StoreUpgrades, names ...string) {
	c.store, c.names = rootmulti.NewStore(c.db, log.NewNopLogger(), metrics.NewNoOpMetrics()), nil
	if store, isSince112 := any(c.store).(interface{ SetIAVLSyncPruning(bool) }); isSince112 {
		store.SetIAVLSyncPruning(true)
	}
	c.store.SetIAVLDisableFastNode(true)
	for _, name := range names {
		c.store.MountStoreWithDB(types.NewKVStoreKey(name), types.StoreTypeIAVL, nil)
		if !upgrades.IsDeleted(name) {
			c.names = append(c.names, name)
		}
	}
	check(c.store.LoadLatestVersionAndUpgrade(upgrades))
}

// grow commits blocks up to a height. Every fifth writes in any order, as an upgrade handler may.
func (c *chain) grow(to int64) {
	for height := c.store.LatestVersion() + 1; height <= to; height++ {
		keys, block := c.store.StoreKeysByName(), c.store.CacheMultiStore()
		for _, name := range c.names {
			store, count := block.GetKVStore(keys[name]), c.random.Intn(8)
			switch {
			case name == "empty" || (name == "idle" && height > 1):
				count = 0
			case height == 1:
				count = 150
			case height%5 == 0:
				store, count = c.store.GetKVStore(keys[name]), 12
			}
			for i := 0; i < count; i++ {
				key, value := []byte(fmt.Sprint("key", c.random.Intn(200))), make([]byte, []int{0, 9, 9, 40, 300}[c.random.Intn(5)])
				if c.random.Read(value); c.random.Intn(4) == 0 {
					store.Delete(key)
				} else {
					store.Set(key, value)
				}
			}
			if name == "gov" && height == 22 {
				for key := range c.pairs[21][name] {
					store.Delete([]byte(key))
				}
			}
		}
		block.Write()
		c.pairs[height] = map[string]map[string]string{}
		for _, name := range c.names {
			pairs, all := map[string]string{}, c.store.GetKVStore(keys[name]).Iterator(nil, nil)
			for ; all.Valid(); all.Next() {
				pairs[string(all.Key())] = string(all.Value())
			}
			check(all.Close())
			c.pairs[height][name] = pairs
		}
		c.commit(height)
	}
}

// timeOf gives every height but the third a time.
func timeOf(height int64) time.Time {
	if height == 3 {
		return time.Time{}
	}
	return time.Unix(1_700_000_000+height, height).UTC()
}

func (c *chain) commit(height int64) {
	header := cmtproto.Header{Height: height, Time: timeOf(height)}
	c.store.SetCommitHeader(header)
	c.hashes[height], c.times[height] = c.store.Commit().Hash, header.Time
}

// upgrade goes from height 12 or so to 40, and adds, renames and deletes a store.
func (c *chain) upgrade() {
	c.restart(&types.StoreUpgrades{Added: []string{"late"}}, "bank", "empty", "gov", "idle", "late")
	c.grow(27)
	c.restart(&types.StoreUpgrades{Deleted: []string{"gov"}, Renamed: []types.StoreRename{{OldKey: "late", NewKey: "later"}}},
		"bank", "empty", "gov", "idle", "later")
	c.grow(40)
}

// toLegacy rewrites all stores as iavl v0 stored them. The stock store then reads them as such.
func (c *chain) toLegacy() {
	field := appendField
	for _, name := range c.names {
		db := dbm.NewPrefixDB(c.db, []byte("s/k:"+name+"/"))
		tree, legacy := iavl.NewMutableTree(iavldb.NewWrapper(db), 0, true, log.NewNopLogger()), map[string][]byte{}
		for version := int64(1); version <= c.store.LatestVersion(); version++ {
			var hashes [][]byte
			var sizes []int64
			nodes := must(must(tree.GetImmutable(version)).Export())
			for n, err := nodes.Next(); !errors.Is(err, iavl.ErrorExportDone); n, err = nodes.Next() {
				valueHash, size := sha256.Sum256(n.Value), int64(1)
				body, hashed := field(nil, n.Value), field(field(nil, n.Key), valueHash[:])
				if left := len(hashes) - 2; n.Height > 0 {
					body, size = field(field(nil, hashes[left]), hashes[left+1]), sizes[left]+sizes[left+1]
					hashed, hashes, sizes = body, hashes[:left], sizes[:left]
				}
				head := binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(nil, int64(n.Height)), size), n.Version)
				hash := sha256.Sum256([]byte(string(head) + string(hashed)))
				legacy["n"+string(hash[:])] = append(field(head, n.Key), body...)
				hashes, sizes = append(hashes, hash[:]), append(sizes, size)
			}
			nodes.Close()
			legacy[string(legacyRootKey(version))] = append(hashes, []byte{})[0]
		}
		for _, key := range keysOf(db, "") {
			check(db.Delete(key))
		}
		for key, value := range legacy {
			check(db.Set([]byte(key), value))
		}
	}
}

func keysOf(db dbm.DB, prefix string) (keys [][]byte) {
	all := must(dbm.IteratePrefix(db, []byte(prefix)))
	defer all.Close()
	for ; all.Valid(); all.Next() {
		keys = append(keys, all.Key())
	}
	return keys
}

// requireImported compares each height that the database must have with the stock store's.
func (c *chain) requireImported(t *testing.T, dir string, first int64, lost ...Heights) {
	t.Helper()
	require.False(t, must(memiavl.IsImporting(dir)))
	c.requireHeights(t, dir, first, c.latest(), lost...)
}

func (c *chain) latest() (latest int64) {
	for height := range c.hashes {
		latest = max(latest, height)
	}
	return latest
}

func (c *chain) requireHeights(t *testing.T, dir string, first, last int64, lost ...Heights) {
	t.Helper()
	db := must(memiavl.Open(dir, memiavl.Options{ReadOnly: true}))
	defer db.Close()
	require.EqualValues(t, first, must(db.EarliestVersion()))
	_, err := db.ViewAt(uint32(last + 1))
	require.ErrorIs(t, err, memiavl.ErrVersionUnavailable)
	isLost := map[int64]bool{}
	for _, heights := range lost {
		for height := heights.First; height <= heights.Last; height++ {
			_, err := db.ViewAt(uint32(height))
			require.ErrorContains(t, err, "has lost the blocks", "height %d", height)
			isLost[height] = true
		}
	}
	for height := first; height <= last; height++ {
		if isLost[height] {
			continue
		}
		view, found := must(db.ViewAt(uint32(height))), map[string]map[string]string{}
		for _, name := range must(view.Stores()) {
			found[name] = map[string]string{}
			for pairs := must(view.Iterator(name, memiavl.Range{})); pairs.Next(); {
				found[name][string(pairs.Key())] = string(pairs.Value())
			}
		}
		require.Equal(t, c.pairs[height], found, "height %d", height)
		// The samples of old releases come without a list of their times.
		if c.times != nil {
			require.Equal(t, c.times[height], must(view.Time()), "height %d", height)
		}
		// A fork replays the trees.
		fork := must(view.Fork())
		require.Equal(t, memiavl.Hash(c.hashes[height]), must(fork.AppHash()), "height %d", height)
		check(errors.Join(fork.Close(), view.Close()))
	}
}

// watched calls onRead with the number of each get and each scan.
type watched struct {
	Source
	gets, scans, scanned atomic.Int64
	onRead               func(number int64) error
}

func (w *watched) before(counter *atomic.Int64) error {
	if counter.Add(1); w.onRead != nil {
		return w.onRead(w.gets.Load() + w.scans.Load())
	}
	return nil
}

func (w *watched) Get(key []byte) ([]byte, error) {
	if err := w.before(&w.gets); err != nil {
		return nil, err
	}
	return w.Source.Get(key)
}

func (w *watched) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	if err := w.before(&w.scans); err != nil {
		return err
	}
	return w.Source.Scan(start, end, func(key, value []byte) bool {
		w.scanned.Add(1)
		return visit(key, value)
	})
}

// fingerprint has the name, time and content of each file.
func fingerprint(dir string) (files []string) {
	check(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		content, _ := os.ReadFile(path)
		files = append(files, fmt.Sprintf("%s %v %x", path, info.ModTime(), sha256.Sum256(content)))
		return err
	}))
	return files
}

// requireWarnings takes a part of each warning, in order.
func requireWarnings(t *testing.T, result Result, parts ...string) {
	t.Helper()
	require.Len(t, result.Warnings, len(parts), "%q", result.Warnings)
	for position, part := range parts {
		require.Contains(t, result.Warnings[position], part)
	}
}
