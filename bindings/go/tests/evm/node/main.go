// Command node runs the EVM chain, with only the commands that its network test needs.
package main

import (
	"fmt"
	"os"

	"cosmossdk.io/log/v2"
	cmtconfig "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	evmserver "github.com/cosmos/evm/server"
	_ "github.com/ethereum/go-ethereum/eth/tracers/native" // Registers callTracer.
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk/v2"
	"memiavl/bindings/go/tests/evm/app"
)

const defaultHome = ".evm"

func main() {
	check(servercmd.Execute(rootCommand(), "", defaultHome))
}

func rootCommand() *cobra.Command {
	encoding := app.NewEncoding()
	clientContext := client.Context{}.
		WithCodec(encoding.Codec).
		WithInterfaceRegistry(encoding.InterfaceRegistry).
		WithTxConfig(encoding.TxConfig).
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
		genutilcli.InitCmd(app.Basics, defaultHome),
		genutilcli.Commands(encoding.TxConfig, app.Basics, defaultHome),
		keys.Commands(),
		memiavlsdk.CommandWithServe(func(logger log.Logger, db dbm.DB, appOpts servertypes.AppOptions) servertypes.Application {
			return loadApp(logger, db, appOpts)
		}),
	)
	evmserver.AddCommands(root, evmserver.NewDefaultStartOptions(loadApp, defaultHome), nil, memiavlsdk.AddStartFlags)
	return root
}

func loadApp(logger log.Logger, db dbm.DB, appOpts servertypes.AppOptions) evmserver.Application {
	// As in evmd: a block starts to run while the validators still vote on it.
	options := append(server.DefaultBaseappOptions(appOpts), baseapp.SetOptimisticExecution())
	a, err := app.New(logger, db, appOpts, options...)
	check(err)
	return a
}

// check is for where the SDK takes no error.
func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}
