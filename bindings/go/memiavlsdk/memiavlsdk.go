// Package memiavlsdk runs an application of Cosmos SDK 0.50 or 0.53 on memiavl. For later SDKs
// there is memiavlsdk/v2. Put [Option] before the application's other baseapp options:
//
//	options = append([]func(*baseapp.BaseApp){memiavlsdk.Option(db, appOpts)}, options...)
//
// Each operator then chooses the store under [memiavl] in app.toml; consensus cannot tell.
package memiavlsdk

import (
	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/node"
	"memiavl/bindings/go/memiavlsdk/internal/replica"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

// ConfigTemplate is the [memiavl] section, to append to an application's app.toml template.
const ConfigTemplate = node.ConfigTemplate

// Option makes the application keep its state in data/memiavl.db if memiavl.enable is set, and
// otherwise changes nothing. The arguments are those that the application was created with.
// Each key of [memiavl] can also come from the environment, a flag or viper's Set, as the SDK's
// own do. Closing the application closes the store.
//
// It must come before the other options, because they configure whichever store they find.
func Option(db dbm.DB, appOpts servertypes.AppOptions) func(*baseapp.BaseApp) {
	return node.Option(db, appOpts, func(app *baseapp.BaseApp, config engine.Config) engine.Holder {
		store := multistore.New(multistore.Config{
			Dir: config.Dir, Settings: config.Settings, StockDB: config.StockDB, Logger: config.Logger.(log.Logger), OnMetric: config.OnMetric,
		})
		// "nothing" is also the stock store's default, which commands such as export never change.
		// It must not make an archive of a node that prunes.
		if pruning := app.CommitMultiStore().GetPruning(); pruning.Strategy != pruningtypes.PruningNothing {
			store.SetPruning(pruning)
		}
		app.SetCMS(store)
		return store
	})
}

// Command returns the command "memiavl", for an application to add to its root command. Its
// subcommands work on the node's home, with the node's settings.
func Command() *cobra.Command { return node.Command() }

// CommandWithServe is [Command] with one more subcommand, "serve", which answers the application's
// queries from a copy of a node's state. It takes what the SDK's server.AddCommands takes. That
// function must pass its arguments on to [Option].
func CommandWithServe(newApp servertypes.AppCreator) *cobra.Command {
	return node.Command(replica.Command(func(config *server.Context, db dbm.DB) servertypes.Application {
		return newApp(config.Logger, db, nil, config.Viper)
	}))
}

// AddStartFlags gives a command --memiavl.enable, and such a flag for every other key of [memiavl].
// It fits the last argument of the SDK's server.AddCommands, and any other command that creates the
// application can take it too. A flag that is not given sets nothing. One that the command already
// has stays as it is.
func AddStartFlags(command *cobra.Command) { node.AddStartFlags(command) }

// ExtendConfigCommand makes `config set app memiavl.KEY VALUE` work for every key, and check the
// value. Confix alone sets only keys that app.toml already has. It returns its argument:
//
//	root.AddCommand(memiavlsdk.ExtendConfigCommand(confixcmd.ConfigCommand()))
//
// A chain without confix passes nil, and gets a config command that sets only these keys.
func ExtendConfigCommand(config *cobra.Command) *cobra.Command {
	return node.ExtendConfigCommand(config)
}
