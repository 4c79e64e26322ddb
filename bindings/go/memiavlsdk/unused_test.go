//go:build go1.25

package memiavlsdk

import (
	"os"
	"path/filepath"
	"testing"

	"cosmossdk.io/log"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/client/pruning"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/viper"
	"github.com/stretchr/testify/require"
)

// onDisk is a stock database that outlasts its application.
type onDisk struct{ dbm.DB }

func TestNodeThatHasLostItsEnableLineIsRefused(t *testing.T) {
	home, db := t.TempDir(), onDisk{dbm.NewMemDB()}
	start := func(db dbm.DB, options servertypes.AppOptions) *baseapp.BaseApp {
		return setUp(t, baseapp.NewBaseApp("test", log.NewNopLogger(), db, nil, Option(db, options)))
	}
	withFlags := func(flags ...string) servertypes.AppOptions {
		options := startOptions(t, "", AddStartFlags, flags)
		options.Set("home", home)
		return options
	}
	runChain(t, start(db, withFlags()), 1, 3)
	ours := start(db, appOptions(t, home, enabled))
	require.NoError(t, ours.LoadLatestVersion())
	require.NoError(t, start(db, withFlags()).LoadLatestVersion(), "both stores have the same state")
	runBlocks(t, ours, 4, 5)

	const refusal = "is at height 5 and the stock store only at 3, and app.toml does not say which to use"
	for _, options := range []servertypes.AppOptions{withFlags(), appOptions(t, home, "[memiavl]\nsync = 'manual'"), plainOptions{"home": home}} {
		require.ErrorContains(t, start(db, options).LoadLatestVersion(), refusal)
	}
	require.ErrorContains(t, start(db, withFlags()).LoadVersion(2), refusal)
	require.ErrorContains(t, start(onDisk{dbm.NewMemDB()}, withFlags()).LoadLatestVersion(), "the stock store only at 0")
	require.NoError(t, start(dbm.NewMemDB(), withFlags()).LoadLatestVersion(), "a root command's temporary application")

	for _, options := range []servertypes.AppOptions{
		withFlags("--memiavl.enable=false"), appOptions(t, home, ConfigTemplate), plainOptions{"home": home, "memiavl.enable": false},
	} {
		stock := start(db, options)
		require.NoError(t, stock.LoadLatestVersion())
		require.EqualValues(t, 3, stock.LastBlockHeight())
	}
}

func TestStockPruneIsRefusedOnlyOnANodeThatUsesMemiavl(t *testing.T) {
	home, db := t.TempDir(), onDisk{dbm.NewMemDB()}
	require.NoError(t, os.Mkdir(filepath.Join(home, "config"), 0o700))
	start := func(options servertypes.AppOptions) *baseapp.BaseApp {
		return setUp(t, baseapp.NewBaseApp("test", log.NewNopLogger(), db, nil, Option(db, options)))
	}
	// That command gives the application nothing but flags.
	prune := func(appTOML string) error {
		require.NoError(t, os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(appTOML), 0o600))
		command, options := pruning.Cmd(nil, home), viper.New()
		command.Flags().String(flags.FlagLogFormat, "plain", "")
		require.NoError(t, options.BindPFlags(command.Flags()))
		return start(options).LoadLatestVersion()
	}
	runChain(t, start(appOptions(t, home, "")), 1, 3)
	require.NoError(t, prune(enabled), "the node has yet to switch")

	ours := start(appOptions(t, home, enabled))
	require.NoError(t, ours.LoadLatestVersion())
	require.NoError(t, prune(ConfigTemplate), "the import was made in advance")
	require.NoError(t, ours.CommitMultiStore().RollbackToVersion(2))
	require.ErrorContains(t, prune(enabled), " memiavl prune`")
	runBlocks(t, ours, 3, 4)
	require.ErrorContains(t, prune(ConfigTemplate), " memiavl prune`", "a flag or a variable has enabled memiavl")
}
