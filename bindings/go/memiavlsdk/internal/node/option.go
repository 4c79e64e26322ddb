// Package node is package memiavlsdk for both generations of the SDK. So it may import only those
// packages of the SDK whose path is the same in both, which leaves out its store and its logger.
package node

import (
	"errors"
	"fmt"
	"path/filepath"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client/flags"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cast"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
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

// Install makes a multistore of its generation, and gives it to the application.
type Install func(*baseapp.BaseApp, engine.Config) engine.Holder

// Attach, under [AttachKey] in an application's options, gets its store before that is loaded.
// It is how a replica reaches inside the chain's own constructor.
type Attach func(*baseapp.BaseApp, *engine.Engine)

// AttachKey is no setting: only a program can give it a value of that type.
const AttachKey = "memiavl-attach"

// Option is documented in package memiavlsdk.
func Option(db dbm.DB, appOpts servertypes.AppOptions, install Install) func(*baseapp.BaseApp) {
	return func(app *baseapp.BaseApp) {
		home := cast.ToString(appOpts.Get(flags.FlagHome))
		config := engine.Config{Dir: DatabaseIn(home), StockDB: db, Logger: loggerOf(app.Logger(), appOpts), OnMetric: emit}
		if err := checkIsTable(appOpts); err != nil {
			panic(err)
		}
		if attach, isReplica := appOpts.Get(AttachKey).(Attach); isReplica {
			config.Settings = ReadSettings(appOpts, config.Logger)
			attach(app, engine.Of(install(app, config)))
			return
		}
		enable, err := cast.ToBoolE(appOpts.Get("memiavl.enable"))
		switch {
		case err != nil:
			panic(fmt.Errorf("enable under [memiavl] in app.toml must be true or false: %w", err))
		case !enable:
			if err := checkUnusedState(config, appOpts); err != nil {
				engine.Of(install(app, config)).Refuse(err)
			}
			return
		case home == "":
			panic("memiavl is enabled, and the application's options name no home directory")
		case app.SnapshotManager() != nil:
			panic("memiavlsdk.Option must be the first baseapp option: state sync is already set up on the stock store")
		}
		config.Settings = ReadSettings(appOpts, config.Logger)
		store := engine.Of(install(app, config))
		store.SetApplication(newBlockTimes(app, store, config.Logger, appOpts))
		app.SetDB(closingDB{db, store})
	}
}

// DatabaseIn returns the database's directory in a node's home.
func DatabaseIn(home string) string { return filepath.Join(home, "data", "memiavl.db") }

// closingDB is how the store gets closed: baseapp closes its database, and not its store.
type closingDB struct {
	dbm.DB
	store *engine.Engine
}

func (db closingDB) Close() error { return errors.Join(db.store.Close(), db.DB.Close()) }
