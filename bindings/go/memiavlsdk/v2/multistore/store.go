// Package multistore is a CommitMultiStore for github.com/cosmos/cosmos-sdk/store/v2, as in Cosmos
// SDK 0.54 and 0.55, that keeps its state in memiavl. Its hashes, proofs and state-sync snapshots
// are those of the stock rootmulti store.
//
// An application on baseapp switches to it with package memiavlsdk.
package multistore

import (
	"fmt"

	"cosmossdk.io/log/v2"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/store/v2/mem"
	pruningtypes "github.com/cosmos/cosmos-sdk/store/v2/pruning/types"
	"github.com/cosmos/cosmos-sdk/store/v2/transient"
	"github.com/cosmos/cosmos-sdk/store/v2/types"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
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

// Store is the root of an application's state. Beside the methods of a CommitMultiStore, it has
// Close and Prune.
//
// As with the stock store, one goroutine sets it up, loads and commits. Any number may read,
// branch, query and take snapshots beside that one. Methods that cannot return an error panic.
type Store struct {
	common
	engine    *engine.Engine
	pruning   pruningtypes.PruningOptions
	listeners engine.Listeners[*types.MemoryListener]
}

type common = engine.Common

var (
	_ types.CommitMultiStore = (*Store)(nil)
	_ types.Queryable        = (*Store)(nil)
)

// New returns a store that has nothing mounted and prunes nothing. It touches no file yet.
func New(config Config) *Store {
	if config.Logger == nil {
		config.Logger = log.NewNopLogger()
	}
	e := engine.New(engine.Config{
		Dir: config.Dir, Settings: config.Settings, StockDB: config.StockDB, Logger: config.Logger, OnMetric: config.OnMetric,
	})
	s := &Store{common: engine.CommonOf(e), engine: e, pruning: pruningtypes.NewPruningOptions(pruningtypes.PruningNothing)}
	e.SetBrancher(func(past *engine.Past) any { return s.branch(past) })
	return s
}

// MountStoreWithDB declares an IAVL, transient, memory or object store for the next load.
// All IAVL stores live in the one database, so the last argument is not used.
//
// A simulator may mount StoreTypeDB in place of every IAVL store. Hashes are then the stock store's
// fake ones. If there is a [Config.StockDB], the state goes to a directory of its own beside
// [Config.Dir], whose path is written there.
func (s *Store) MountStoreWithDB(key types.StoreKey, kind types.StoreType, _ dbm.DB) {
	s.engine.Mount(key, engine.Kind(kind.String()), func(isDeleted bool) (any, error) {
		_, isTransientKey := key.(*types.TransientStoreKey)
		_, isMemoryKey := key.(*types.MemoryStoreKey)
		_, isObjectKey := key.(*types.ObjectStoreKey)
		switch {
		case isDeleted:
			return deletedStore{mem.NewStore()}, nil
		case kind == types.StoreTypeIAVL || kind == types.StoreTypeDB:
			return &kvStore{s.engine.Working(key.Name()), kind, s}, nil
		case kind == types.StoreTypeTransient && isTransientKey:
			return transient.NewStore(), nil
		case kind == types.StoreTypeMemory && isMemoryKey:
			return mem.NewStore(), nil
		case kind == types.StoreTypeObject && isObjectKey:
			return transient.NewObjStore(), nil
		}
		return nil, fmt.Errorf("cannot mount store %q as %v with a %T: memiavl takes IAVL or DB stores, "+
			"and transient, memory and object stores with keys of their own kind", key.Name(), kind, key)
	})
}

// LoadLatestVersionAndUpgrade also adds, renames and deletes stores, as part of the next commit.
func (s *Store) LoadLatestVersionAndUpgrade(upgrades *types.StoreUpgrades) error {
	return s.engine.Load(0, upgrades)
}

// LoadVersionAndUpgrade does so on an earlier version, or for 0 on the latest.
func (s *Store) LoadVersionAndUpgrade(height int64, upgrades *types.StoreUpgrades) error {
	return s.engine.Load(height, upgrades)
}

// Commit makes the writes so far the next version, which by default is durable on return.
func (s *Store) Commit() types.CommitID {
	committed := s.engine.Commit()
	for _, mounted := range s.engine.Stores() {
		if mounted.Kind.EndsWithBlock() {
			mounted.Store.(types.Committer).Commit()
		}
	}
	return types.CommitID(committed)
}

// LastCommitID returns the loaded version. Before a load it opens the database and returns its
// latest; if that fails it returns version 0, and the load will say why.
func (s *Store) LastCommitID() types.CommitID { return types.CommitID(s.engine.LastCommitID()) }

// Query answers /STORE/key, with a proof up to the app hash if asked, and /STORE/subspace.
func (s *Store) Query(request *types.RequestQuery) (*types.ResponseQuery, error) {
	response, err := s.engine.Query((*engine.Request)(request))
	return (*types.ResponseQuery)(response), err
}

// GetStoreType implements [types.Store].
func (s *Store) GetStoreType() types.StoreType { return types.StoreTypeMulti }

// GetStore returns a loaded store, or panics.
func (s *Store) GetStore(key types.StoreKey) types.Store { return s.engine.Store(key).(types.Store) }

// SetPruning says how many versions to keep, from the next load on. Pruning follows each
// memiavl snapshot, so the interval is not used. The strategy "nothing" makes the database an
// archive for good. Settings that say what to keep override all this.
func (s *Store) SetPruning(options pruningtypes.PruningOptions) {
	s.pruning = options
	s.engine.SetPruning(engine.Pruning{KeepsAll: options.Strategy == pruningtypes.PruningNothing, KeepRecent: options.KeepRecent})
}

// GetPruning returns what [Store.SetPruning] was given.
func (s *Store) GetPruning() pruningtypes.PruningOptions { return s.pruning }

// SetInterBlockCache does nothing: the store has a cache of its own.
func (s *Store) SetInterBlockCache(types.MultiStorePersistentCache) {}
