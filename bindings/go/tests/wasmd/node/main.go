// Command node is wasmd's application with the memiavl option, and only the commands that its
// network test needs.
package main

import (
	"fmt"
	"io"
	"os"

	"cosmossdk.io/log"
	"github.com/CosmWasm/wasmd/app"
	cmtconfig "github.com/cometbft/cometbft/config"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	"github.com/spf13/cast"
	"github.com/spf13/cobra"
	"github.com/spf13/viper"

	"memiavl/bindings/go/memiavlsdk"
	"memiavl/bindings/go/tests/wasmd/upgrade"
)

const defaultHome = ".wasmd"

func main() {
	if err := servercmd.Execute(rootCommand(), "", defaultHome); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	blank := blankApp()
	clientContext := client.Context{}.
		WithCodec(blank.AppCodec()).
		WithInterfaceRegistry(blank.InterfaceRegistry()).
		WithTxConfig(blank.TxConfig()).
		WithAccountRetriever(authtypes.AccountRetriever{}).
		WithInput(os.Stdin).
		WithHomeDir(defaultHome).
		WithViper("")

	root := &cobra.Command{
		Use:           "node",
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			if err := client.SetCmdClientContextHandler(clientContext, command); err != nil {
				return err
			}
			template := serverconfig.DefaultConfigTemplate + memiavlsdk.ConfigTemplate
			return server.InterceptConfigsPreRunHandler(command, template, serverconfig.DefaultConfig(), cmtconfig.DefaultConfig())
		},
	}
	root.AddCommand(
		genutilcli.InitCmd(blank.BasicModuleManager, defaultHome),
		genutilcli.Commands(blank.TxConfig(), blank.BasicModuleManager, defaultHome),
		keys.Commands(),
	)
	root.AddCommand(memiavlsdk.CommandWithServe(loadApp))
	root.PersistentFlags().Bool(upgrade.Flag, false, "Act as the release that follows the upgrade")
	server.AddCommands(root, defaultHome, loadApp, nil, func(*cobra.Command) {})
	return root
}

// blankApp is for its codecs, which wasmd gives out in no other way.
func blankApp() *app.WasmApp {
	home, err := os.MkdirTemp("", "wasmd")
	check(err)
	defer os.RemoveAll(home)
	appOpts := viper.New()
	appOpts.Set(flags.FlagHome, home)
	return app.NewWasmApp(log.NewNopLogger(), dbm.NewMemDB(), nil, false, appOpts, nil)
}

func loadApp(logger log.Logger, db dbm.DB, trace io.Writer, appOpts servertypes.AppOptions) servertypes.Application {
	options := append([]func(*baseapp.BaseApp){memiavlsdk.Option(db, appOpts)}, server.DefaultBaseappOptions(appOpts)...)
	a := app.NewWasmApp(logger, db, trace, false, appOpts, nil, options...)
	if cast.ToBool(appOpts.Get(upgrade.Flag)) {
		check(upgrade.Install(a))
	}
	check(a.LoadLatestVersion())
	check(a.WasmKeeper.InitializePinnedCodes(a.NewUncachedContext(true, cmtproto.Header{})))
	return a
}

// check is for where the SDK takes no error.
func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}
