// Package memiavlsdk runs a Cosmos SDK application on memiavl. Put [Option] before the
// application's other baseapp options:
//
//	options = append([]func(*baseapp.BaseApp){memiavlsdk.Option(db, appOpts)}, options...)
//
// Each operator then chooses the store under [memiavl] in app.toml; consensus cannot tell.
package memiavlsdk

import (
	"errors"
	"fmt"
	"path/filepath"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client/flags"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cast"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

// ConfigTemplate is the [memiavl] section, to append to an application's app.toml template.
const ConfigTemplate = `
[memiavl]

# Keep the state in data/memiavl.db instead of data/application.db.
# A node that already has state must migrate it first.
enable = false

# Blocks between full snapshots, and between the incremental ones among them.
# These are memiavl's own; those under [state-sync] are for other nodes.
full-interval = 50000
incremental-interval = 1000
`

// Option makes the application keep its state in data/memiavl.db if memiavl.enable is set, and
// otherwise changes nothing. The arguments are those that the application was created with.
// Each key of [memiavl] can also come from the environment, a flag or viper's Set, as the SDK's
// own do. Closing the application closes the store.
//
// It must come before the other options, because they configure whichever store they find.
func Option(db dbm.DB, appOpts servertypes.AppOptions) func(*baseapp.BaseApp) {
	return func(app *baseapp.BaseApp) {
		home := cast.ToString(appOpts.Get(flags.FlagHome))
		dir := databaseIn(home)
		logger := app.Logger().With(log.ModuleKey, "memiavl")
		if err := checkIsTable(appOpts); err != nil {
			panic(err)
		}
		enable, err := cast.ToBoolE(appOpts.Get("memiavl.enable"))
		switch {
		case err != nil:
			panic(fmt.Errorf("enable under [memiavl] in app.toml must be true or false: %w", err))
		case !enable:
			warnOfUnusedState(logger, dir)
			return
		case home == "":
			panic("memiavl is enabled, and the application's options name no home directory")
		case app.SnapshotManager() != nil:
			panic("memiavlsdk.Option must be the first baseapp option: state sync is already set up on the stock store")
		}
		store := multistore.New(multistore.Config{
			Dir:      dir,
			Settings: readSettings(appOpts, logger),
			StockDB:  db,
			Logger:   logger,
			OnMetric: emit,
		})
		// "nothing" is also the stock store's default, which commands such as export never change.
		// It must not make an archive of a node that prunes.
		if pruning := app.CommitMultiStore().GetPruning(); pruning.Strategy != pruningtypes.PruningNothing {
			store.SetPruning(pruning)
		}
		app.SetCMS(store)
		app.SetDB(closingDB{db, store})
	}
}

func databaseIn(home string) string { return filepath.Join(home, "data", "memiavl.db") }

// No refusal, since the way back to the stock store starts from just this. But the usual cause is a
// forgotten --memiavl.enable, and the stock store's state is then old or missing.
func warnOfUnusedState(logger log.Logger, dir string) {
	if exists, _ := memiavl.Exists(dir); exists {
		logger.Warn("the stock store is in use; to use this database, set enable = true under [memiavl] in app.toml", "dir", dir)
	}
}

// closingDB is how the store gets closed: baseapp closes its database, and not its store.
type closingDB struct {
	dbm.DB
	store *multistore.Store
}

func (db closingDB) Close() error { return errors.Join(db.store.Close(), db.DB.Close()) }
