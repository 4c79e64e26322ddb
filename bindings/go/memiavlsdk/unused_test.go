//go:build go1.25

package memiavlsdk

import (
	"testing"

	"cosmossdk.io/log"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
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
