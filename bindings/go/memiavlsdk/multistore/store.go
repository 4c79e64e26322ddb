// Package multistore is a CommitMultiStore for cosmossdk.io/store that keeps its state in memiavl.
// Its hashes, proofs and state-sync snapshots are those of the stock rootmulti store.
//
// An application on baseapp switches to it with package memiavlsdk.
package multistore

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"

	"memiavl/bindings/go/memiavl"
)

// Config says where a [Store] keeps its state, and who hears from it.
type Config struct {
	// Dir is the database's directory. It is created if it is missing. From the start of a restore
	// to the next commit, a small file lies beside it, with ".state-sync" added to its name.
	// During a restore, so do its links to other disks.
	Dir string
	// Settings is the [memiavl] table of app.toml; docs/reference/configuration.md has its keys.
	Settings map[string]any
	// StockDB, unless nil, is where the stock store would keep its state. It is read, because
	// an empty database begins by importing its latest version.
	// Only a simulator's is written to; see [Store.MountStoreWithDB].
	StockDB dbm.DB
	// Logger, unless nil, gets the logs of the store and of the library.
	Logger log.Logger
	// OnMetric, unless nil, gets the library's metrics after each commit.
	OnMetric func(memiavl.Event)
}

// Store is the root of an application's state.
//
// As with the stock store, one goroutine sets it up, loads and commits. Any number may read,
// branch, query and take snapshots beside that one. Methods that cannot return an error panic.
type Store struct {
	config           Config
	mounts           map[types.StoreKey]types.StoreType
	pruning          pruningtypes.PruningOptions
	pruningIsChosen  bool
	initialVersion   uint32
	snapshotInterval uint64
	metrics          metrics.StoreMetrics
	listeners        map[types.StoreKey]*types.MemoryListener
	problemsLoggedAt time.Time

	// Whether StoreTypeDB stands in for IAVL; see faux.go.
	isFaux bool

	// Done from the start of Close on.
	closing      context.Context
	beginClosing context.CancelFunc

	mark mark
	// Whether this Store has restored a snapshot, and whether it has committed a block.
	restored, committed bool
	// Whether a restore has removed an archive, so that the new database must be one too.
	replacedArchive bool

	traceLock    sync.Mutex
	traceWriter  io.Writer
	traceContext types.TraceContext

	database database
	working  working
	history  history
	deadline *deadline
	loaded   atomic.Pointer[loaded]
	// The version that a state-sync snapshot is due for, so that it need not be loaded again.
	snapshotView atomic.Pointer[memiavl.View]
}

// loaded is replaced, never changed, so that queries can read it beside a commit.
type loaded struct {
	db     *memiavl.DB
	last   memiavl.Commit
	stores map[types.StoreKey]types.CommitKVStore
	keys   map[string]types.StoreKey
}

var (
	_ types.CommitMultiStore = (*Store)(nil)
	_ types.Queryable        = (*Store)(nil)
)

// New returns a store that has nothing mounted and prunes nothing. It touches no file yet.
func New(config Config) *Store {
	if config.Logger == nil {
		config.Logger = log.NewNopLogger()
	}
	s := &Store{
		config:    config,
		mounts:    map[types.StoreKey]types.StoreType{},
		pruning:   pruningtypes.NewPruningOptions(pruningtypes.PruningNothing),
		metrics:   metrics.NewNoOpMetrics(),
		listeners: map[types.StoreKey]*types.MemoryListener{},
		mark:      restoreMarkOf(config.Dir),
		history:   history{collect: runtime.GC},
		deadline:  newDeadline(config.Settings),
	}
	s.closing, s.beginClosing = context.WithCancel(context.Background())
	s.loaded.Store(&loaded{})
	return s
}

// MountStoreWithDB declares an IAVL, transient or memory store for the next load.
// All IAVL stores live in the one database, so the last argument is not used.
//
// A simulator may mount StoreTypeDB in place of every IAVL store. Hashes are then the stock store's
// fake ones. If there is a [Config.StockDB], the state goes to a directory of its own beside
// [Config.Dir], whose path is written there.
func (s *Store) MountStoreWithDB(key types.StoreKey, kind types.StoreType, _ dbm.DB) {
	if key == nil {
		panic("cannot mount a store without a key")
	}
	for mounted := range s.mounts {
		if mounted.Name() == key.Name() {
			panic(fmt.Sprintf("store %q is mounted twice", key.Name()))
		}
	}
	if kind == types.StoreTypeDB && !s.isFaux {
		check(s.enterFauxMode())
	}
	s.mounts[key] = kind
}

// GetStoreType implements [types.Store].
func (s *Store) GetStoreType() types.StoreType { return types.StoreTypeMulti }

// GetCommitKVStore returns a loaded store, or nil.
func (s *Store) GetCommitKVStore(key types.StoreKey) types.CommitKVStore {
	return s.loaded.Load().stores[key]
}

// GetCommitStore returns a loaded store, or nil.
func (s *Store) GetCommitStore(key types.StoreKey) types.CommitStore {
	return s.GetCommitKVStore(key)
}

// GetStore returns a loaded store, or panics.
func (s *Store) GetStore(key types.StoreKey) types.Store {
	store := s.GetCommitKVStore(key)
	if store == nil {
		panic(fmt.Sprintf("store %q is not mounted and loaded", key.Name()))
	}
	return store
}

// SetPruning says how many versions to keep, from the next load on. Pruning follows each
// memiavl snapshot, so the interval is not used. The strategy "nothing" makes the database an
// archive for good. Settings that say what to keep override all this.
func (s *Store) SetPruning(options pruningtypes.PruningOptions) {
	s.pruning, s.pruningIsChosen = options, true
	if options.Strategy == pruningtypes.PruningNothing && s.saysWhatToKeep() && !s.isArchive() {
		s.config.Logger.Warn(`a keep setting under [memiavl] overrides pruning = "nothing", so old versions are deleted; ` +
			"to keep them all, set archive = true there")
	}
}

// GetPruning returns what [Store.SetPruning] was given.
func (s *Store) GetPruning() pruningtypes.PruningOptions { return s.pruning }

// SetMetrics sets who hears of reads, deletions and commits, under the stock store's names.
func (s *Store) SetMetrics(gatherer metrics.StoreMetrics) { s.metrics = gatherer }

// SetInterBlockCache does nothing: the store has a cache of its own.
func (s *Store) SetInterBlockCache(types.MultiStorePersistentCache) {}

// SetIAVLCacheSize does nothing: there is no node cache.
func (s *Store) SetIAVLCacheSize(int) {}

// SetIAVLDisableFastNode does nothing: there is no fast index.
func (s *Store) SetIAVLDisableFastNode(bool) {}

// SetIAVLSyncPruning does nothing: pruning follows each memiavl snapshot.
func (s *Store) SetIAVLSyncPruning(bool) {}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func keysOf[K comparable, V any](entries map[K]V) []K {
	keys := make([]K, 0, len(entries))
	for key := range entries {
		keys = append(keys, key)
	}
	return keys
}
