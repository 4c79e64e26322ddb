package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/pelletier/go-toml/v2"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

const settleTime = 2 * time.Second

var pruneNothing = pruningtypes.NewPruningOptions(pruningtypes.PruningNothing)

// built describes a closed database that has every version of a workload.
type built struct {
	FirstBytes, Bytes int64
	Hashes            []string
}

func (b *built) commitUpTo(versions int64, store types.CommitMultiStore, from source) {
	for int64(len(b.Hashes)) < versions {
		commit(store, from)
		b.Hashes = append(b.Hashes, fmt.Sprintf("%x", store.LastCommitID().Hash))
	}
}

func (b *built) growth() int64 { return (b.Bytes - b.FirstBytes) / int64(len(b.Hashes)-1) }

type archive interface {
	open(from source) (types.CommitMultiStore, io.Closer)
	path() string
}

type ourArchive struct {
	dir      string
	settings map[string]any
}

func (a ourArchive) path() string { return a.dir }

func (a ourArchive) open(from source) (types.CommitMultiStore, io.Closer) {
	store := multistore.New(multistore.Config{Dir: a.dir, Settings: a.settings})
	store.SetPruning(pruneNothing)
	return load(store, from), store
}

func (a ourArchive) build(from source, versions int64) (b built, err error) {
	// Opening once without a store turns a wrong setting into an error, not a panic.
	db, err := memiavl.Open(a.dir, memiavl.Options{CreateIfMissing: true, Settings: a.libraryConfig()})
	if err != nil {
		return b, err
	}
	check(db.Close())

	store, closer := a.open(from)
	b.commitUpTo(1, store, from)
	check(closer.Close())
	// A running node has nearly all of its state in a snapshot.
	db = must(memiavl.Open(a.dir, memiavl.Options{Settings: a.libraryConfig()}))
	check(db.Snapshot(memiavl.SnapshotFull))
	settle(a.dir)
	check(db.Close())
	b.FirstBytes = totalBytes(a.dir)

	store, closer = a.open(from)
	b.commitUpTo(versions, store, from)
	settle(a.dir)
	check(closer.Close())
	b.Bytes = totalBytes(a.dir)
	return b, nil
}

// libraryConfig makes an archive, as the store does under the pruning "nothing".
func (a ourArchive) libraryConfig() string {
	settings := map[string]any{"archive": true}
	maps.Copy(settings, a.settings)
	return string(must(toml.Marshal(map[string]any{"memiavl": settings})))
}

type stockArchive struct{ dir string }

// stockRecord is written last, so a database that has one is complete.
type stockRecord struct {
	Workload  string
	FastIndex bool
	built
}

func (a stockArchive) path() string { return a.dir }

func (a stockArchive) openDB() *dbm.GoLevelDB {
	return must(dbm.NewGoLevelDB("application", a.dir, nil))
}

func (a stockArchive) open(from source) (types.CommitMultiStore, io.Closer) {
	db := a.openDB()
	store := rootmulti.NewStore(db, log.NewNopLogger(), metrics.NewNoOpMetrics())
	store.SetIAVLCacheSize(stockCacheNodes)
	store.SetIAVLDisableFastNode(!*fastIndex)
	store.SetPruning(pruneNothing)
	return load(store, from), db
}

func (a stockArchive) buildOrReuse(from source, work survey) (built, error) {
	path := filepath.Join(a.dir, "history.json")
	var record stockRecord
	if entries, _ := os.ReadDir(a.dir); len(entries) > 0 {
		text, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(text, &record)
		}
		if err != nil {
			return built{}, fmt.Errorf("%s is neither empty nor left by a finished run: %w", a.dir, err)
		}
		if record.Workload != work.digest || record.FastIndex != *fastIndex || int64(len(record.Hashes)) != work.versions {
			return built{}, fmt.Errorf("%s was made with another -keys, -blocks, -workload or -fast-index", a.dir)
		}
		return record.built, nil
	}
	if err := os.MkdirAll(a.dir, 0o755); err != nil {
		return built{}, err
	}
	grow := func(versions int64) int64 {
		store, closer := a.open(from)
		record.commitUpTo(versions, store, from)
		settle(a.dir)
		check(closer.Close())
		return min(totalBytes(a.dir), a.compactedBytes())
	}
	record.Workload, record.FastIndex = work.digest, *fastIndex
	record.FirstBytes = grow(1)
	record.Bytes = grow(work.versions)
	return record.built, os.WriteFile(path, must(json.Marshal(record)), 0o644)
}

func (a stockArchive) compactedBytes() int64 {
	db := a.openDB()
	check(db.ForceCompact(nil, nil))
	check(db.Close())
	// Opening removes the tables that the compaction has left behind.
	check(a.openDB().Close())
	return totalBytes(a.dir)
}

// settle waits for background work, which only shows in the directory's size.
func settle(dir string) {
	for size, since := totalBytes(dir), time.Now(); time.Since(since) < settleTime; {
		time.Sleep(settleTime / 20)
		if now := totalBytes(dir); now != size {
			size, since = now, time.Now()
		}
	}
}

func totalBytes(dir string) (total int64) {
	for _, size := range bytesByEntry(dir) {
		total += size
	}
	return total
}

// bytesByEntry counts a file with several links under the first of its names.
func bytesByEntry(dir string) map[string]int64 {
	sizes, seen := map[string]int64{}, map[uint64]bool{}
	walk(dir, func(name string, info fs.FileInfo) {
		if info.Mode().IsRegular() && !seen[inode(info)] {
			seen[inode(info)] = true
			top, _, _ := strings.Cut(name, string(filepath.Separator))
			sizes[top] += info.Size()
		}
	})
	return sizes
}

// copyDir keeps the hard links within the directory.
func copyDir(from, to string) {
	copies := map[uint64]string{}
	walk(from, func(name string, info fs.FileInfo) {
		original, target := filepath.Join(from, name), filepath.Join(to, name)
		switch {
		case info.IsDir():
			check(os.Mkdir(target, 0o755))
		case info.Mode()&fs.ModeSymlink != 0:
			check(os.Symlink(must(os.Readlink(original)), target))
		case copies[inode(info)] != "":
			check(os.Link(copies[inode(info)], target))
		default:
			copies[inode(info)] = target
			reader, writer := must(os.Open(original)), must(os.Create(target))
			must(io.Copy(writer, reader))
			// Otherwise the timed commits would wait for these pages.
			check(errors.Join(writer.Sync(), writer.Close(), reader.Close()))
		}
	})
}

func eachFile(dir string, visit func(*os.File)) {
	walk(dir, func(name string, info fs.FileInfo) {
		if !info.Mode().IsRegular() {
			return
		}
		if file, err := os.Open(filepath.Join(dir, name)); !errors.Is(err, fs.ErrNotExist) {
			visit(must(file, err))
			check(file.Close())
		}
	})
}

// walk passes over files that background work removes meanwhile.
func walk(dir string, visit func(name string, info fs.FileInfo)) {
	check(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			visit(must(filepath.Rel(dir, path)), info)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}))
}

func inode(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }
