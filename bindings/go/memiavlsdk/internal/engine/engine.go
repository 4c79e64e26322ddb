// Package engine is the Cosmos SDK store, without the types of the SDK's store module. That module
// has two generations, which no chain may require together. Each has a package multistore, which
// only puts its types on an [Engine].
package engine

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	dbm "github.com/cosmos/cosmos-db"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
)

// Config is that of package multistore, with a logger that is never nil.
type Config struct {
	Dir      string
	Settings map[string]any
	StockDB  dbm.DB
	Logger   Logger
	OnMetric func(memiavl.Event)
}

// Logger is what the SDK's loggers have in common.
type Logger interface {
	Info(message string, pairs ...any)
	Warn(message string, pairs ...any)
	Error(message string, pairs ...any)
}

// Stopwatch gets the durations of reads, deletions and commits, under the stock store's names.
type Stopwatch interface{ MeasureSince(keys ...string) }

type noStopwatch struct{}

func (noStopwatch) MeasureSince(...string) {}

// Key is the SDK's StoreKey.
type Key interface {
	Name() string
	String() string
}

// Kind is the name of one of the SDK's store types.
type Kind string

// The kinds that the engine tells apart.
const (
	IAVL      Kind = "StoreTypeIAVL"
	Faux      Kind = "StoreTypeDB"
	Transient Kind = "StoreTypeTransient"
	Object    Kind = "StoreTypeObject"
)

// isDurable reports whether the database holds a store of this kind.
func (k Kind) isDurable() bool { return k == IAVL || k == Faux }

// EndsWithBlock reports whether a store of this kind is empty after every commit.
func (k Kind) EndsWithBlock() bool { return k == Transient || k == Object }

// Mounted is one store of the application.
type Mounted struct {
	Key  Key
	Kind Kind
	// Open makes Store at each load.
	Open func(isDeleted bool) (any, error)
	// Store is what the SDK gets.
	Store any
	// IsDeleted tells that an upgrade deletes the store, so that the next commit unmounts it.
	IsDeleted bool
}

// Engine is the root of an application's state.
//
// As with the stock store, one goroutine sets it up, loads and commits. Any number may read,
// branch, query and take snapshots beside that one. Methods that cannot return an error panic.
type Engine struct {
	config           Config
	mounts           map[string]Mounted
	pruning          Pruning
	pruningIsChosen  bool
	initialVersion   uint32
	snapshotInterval uint64
	commitSync       bool
	wantsSDKBranches bool
	sdkBranchesFor   string
	stopwatch        Stopwatch
	problemsLoggedAt time.Time
	app              Application
	branch           func(*Past) any
	pinnedIAVL       string
	firstLoad        sync.Once
	// Unless nil, why no database may be opened.
	refusal error

	// Whether StoreTypeDB stands in for IAVL; see faux.go.
	isFaux bool

	// Done from the start of Close on.
	closing      context.Context
	beginClosing context.CancelFunc

	mark mark
	// Whether this Engine has restored a snapshot, and whether it has committed a block.
	restored, committed bool
	// Whether a restore has removed an archive, so that the new database must be one too.
	replacedArchive bool

	database database
	working  working
	history  history
	deadline *deadline
	slow     slowQueries
	loaded   atomic.Pointer[loaded]
	// The version that a state-sync snapshot is due for, so that it need not be loaded again.
	snapshotView atomic.Pointer[memiavl.View]
}

// loaded is replaced, never changed, so that queries can read it beside a commit.
type loaded struct {
	db     *memiavl.DB
	last   memiavl.Commit
	stores map[string]Mounted
	// Unless nil, the engine only reads; see replica.go.
	replica *replica
}

// New returns an engine that has nothing mounted and prunes nothing. It touches no file yet.
func New(config Config) *Engine {
	build, _ := debug.ReadBuildInfo()
	e := &Engine{
		config:     config,
		mounts:     map[string]Mounted{},
		pruning:    Pruning{KeepsAll: true},
		stopwatch:  noStopwatch{},
		pinnedIAVL: earlyHashingIAVL(build),
		mark:       restoreMarkOf(config.Dir),
		history:    history{collect: runtime.GC},
		deadline:   newDeadline(config.Settings),
		slow:       slowQueries{logger: config.Logger, now: time.Now},
	}
	e.wantsSDKBranches, e.sdkBranchesFor = libconfig.WantsSDKBranches(config.Settings), needsSDKBranches(build)
	e.closing, e.beginClosing = context.WithCancel(context.Background())
	e.loaded.Store(&loaded{})
	return e
}

// Mount declares a store for the next load.
func (e *Engine) Mount(key Key, kind Kind, open func(isDeleted bool) (any, error)) {
	if key == nil {
		panic("cannot mount a store without a key")
	}
	if _, isMounted := e.mounts[key.Name()]; isMounted {
		panic(fmt.Sprintf("store %q is mounted twice", key.Name()))
	}
	if kind == Faux && !e.isFaux {
		check(e.enterFauxMode())
	}
	e.mounts[key.Name()] = Mounted{Key: key, Kind: kind, Open: open}
}

// Stores returns the loaded stores by name. The caller must not change the map.
func (e *Engine) Stores() map[string]Mounted { return e.loaded.Load().stores }

// Find returns a loaded store, or nil.
func (e *Engine) Find(key Key) any {
	if key != nil {
		if mounted := e.Stores()[key.Name()]; mounted.Key == key {
			return mounted.Store
		}
	}
	return nil
}

// Store returns a loaded store, or panics.
func (e *Engine) Store(key Key) any {
	store := e.Find(key)
	if store == nil {
		panic(fmt.Sprintf("store %q is not mounted and loaded", key.Name()))
	}
	return store
}

// Dir returns the database's directory.
func (e *Engine) Dir() string { return e.config.Dir }

// DB returns the loaded database, or nil.
func (e *Engine) DB() *memiavl.DB { return e.loaded.Load().db }

// SetStopwatch replaces the one that measures nothing.
func (e *Engine) SetStopwatch(stopwatch Stopwatch) { e.stopwatch = stopwatch }

// Refuse makes every load fail with err. A baseapp option has no other way to return an error.
func (e *Engine) Refuse(err error) { e.refusal = err }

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
