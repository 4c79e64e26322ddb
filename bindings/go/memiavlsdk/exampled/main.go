// Command exampled is a small Cosmos SDK chain (auth, bank, staking, consensus and genutil) whose
// operators choose between memiavl and the stock store. The network test runs it.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"cosmossdk.io/log"
	cmtconfig "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/client/pruning"
	"github.com/cosmos/cosmos-sdk/client/snapshot"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	bankcli "github.com/cosmos/cosmos-sdk/x/bank/client/cli"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk"
)

const defaultHome = ".exampled"

func main() {
	if err := servercmd.Execute(rootCommand(), "EXAMPLED", defaultHome); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	encoding := newEncoding()
	clientContext := client.Context{}.
		WithCodec(encoding.codec).
		WithInterfaceRegistry(encoding.codec.InterfaceRegistry()).
		WithTxConfig(encoding.tx).
		WithAccountRetriever(authtypes.AccountRetriever{}).
		WithInput(os.Stdin).
		WithHomeDir(defaultHome).
		WithViper("EXAMPLED")

	root := &cobra.Command{
		Use:           "exampled",
		Short:         "A small chain on memiavl or the stock store",
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			if err := client.SetCmdClientContextHandler(clientContext, command); err != nil {
				return err
			}
			config := serverconfig.DefaultConfig()
			config.MinGasPrices = "0stake"
			template := serverconfig.DefaultConfigTemplate + memiavlsdk.ConfigTemplate
			return server.InterceptConfigsPreRunHandler(command, template, config, cmtconfig.DefaultConfig())
		},
	}
	root.AddCommand(
		genutilcli.InitCmd(basics, defaultHome),
		genutilcli.Commands(encoding.tx, basics, defaultHome),
		keys.Commands(),
		bankcli.NewSendTxCmd(accountAddresses),
		snapshot.Cmd(loadApp),
		pruning.Cmd(loadApp, defaultHome),
		memiavlsdk.ExtendConfigCommand(nil),
		memiavlsdk.CommandWithServe(loadApp),
	)
	server.AddCommands(root, defaultHome, loadApp, exportApp, memiavlsdk.AddStartFlags)
	return root
}

func loadApp(logger log.Logger, db dbm.DB, trace io.Writer, appOpts servertypes.AppOptions) servertypes.Application {
	a := newApp(logger, db, trace, appOpts, server.DefaultBaseappOptions(appOpts)...)
	check(a.LoadLatestVersion())
	return a
}

func exportApp(logger log.Logger, db dbm.DB, trace io.Writer, height int64, forZeroHeight bool,
	_ []string, appOpts servertypes.AppOptions, modules []string,
) (servertypes.ExportedApp, error) {
	if forZeroHeight {
		return servertypes.ExportedApp{}, errors.New("this chain has no export for height zero")
	}
	a := newApp(logger, db, trace, appOpts)
	defer a.Close()
	load := a.LoadLatestVersion
	if height > 0 {
		load = func() error { return a.LoadVersion(height) }
	}
	if err := load(); err != nil {
		return servertypes.ExportedApp{}, err
	}
	return a.export(modules)
}

// check is for where the SDK takes no error.
func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}
