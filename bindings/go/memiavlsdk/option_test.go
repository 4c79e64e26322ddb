//go:build go1.25

package memiavlsdk

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/snapshots"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	storetypes "cosmossdk.io/store/types"
	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/spf13/viper"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

// The tests of this package also run on the other generation: scripts/store-v2.sh gives them its
// import paths. Only generation_test.go is written for each.

var (
	bank    = storetypes.NewKVStoreKey("bank")
	enabled = strings.Replace(ConfigTemplate, "enable = false", "enable = true", 1)
)

func appOptions(t *testing.T, home, appTOML string) *viper.Viper {
	options := viper.New()
	options.SetConfigType("toml")
	require.NoError(t, options.ReadConfig(strings.NewReader(appTOML)))
	options.Set("home", home)
	return options
}

// newApp records the time of each block in its store.
func newApp(t *testing.T, appOpts *viper.Viper, before ...func(*baseapp.BaseApp)) *baseapp.BaseApp {
	db := dbm.NewMemDB()
	return setUp(t, baseapp.NewBaseApp("test", log.NewNopLogger(), db, nil, append(before, Option(db, appOpts))...))
}

func setUp(t *testing.T, app *baseapp.BaseApp) *baseapp.BaseApp {
	t.Cleanup(func() { require.NoError(t, app.Close()) })
	app.MountStores(bank)
	app.SetEndBlocker(func(ctx sdk.Context) (sdk.EndBlock, error) {
		ctx.KVStore(bank).Set([]byte("time"), sdk.FormatTimeBytes(ctx.BlockTime()))
		return sdk.EndBlock{}, nil
	})
	return app
}

func timeOf(height int64) time.Time { return time.Unix(height, height).UTC() }

func runChain(t *testing.T, app *baseapp.BaseApp, first, last int64) (appHashes [][]byte) {
	require.NoError(t, app.LoadLatestVersion())
	_, err := app.InitChain(&abci.RequestInitChain{InitialHeight: first})
	require.NoError(t, err)
	return runBlocks(t, app, first, last)
}

func runBlocks(t *testing.T, app *baseapp.BaseApp, first, last int64) (appHashes [][]byte) {
	for height := first; height <= last; height++ {
		block, err := app.FinalizeBlock(&abci.RequestFinalizeBlock{Height: height, Time: timeOf(height)})
		require.NoError(t, err)
		_, err = app.Commit()
		require.NoError(t, err)
		appHashes = append(appHashes, block.AppHash)
	}
	return appHashes
}

func TestAppTOMLChoosesTheStore(t *testing.T) {
	home := t.TempDir()
	dir := filepath.Join(home, "data", "memiavl.db")
	require.IsType(t, &rootmulti.Store{}, newApp(t, appOptions(t, home, "")).CommitMultiStore())
	stock := runChain(t, newApp(t, appOptions(t, home, ConfigTemplate)), 70, 73)
	require.NoDirExists(t, dir)

	app := newApp(t, appOptions(t, home, enabled))
	require.Equal(t, stock, runChain(t, app, 70, 73))
	require.NoError(t, app.Close())
	db, err := memiavl.Open(dir, memiavl.Options{})
	require.NoError(t, err, "closing the application releases the database")
	require.NoError(t, db.Close())
}

// Simulators give each application a database of its own, but often not a home.
func TestSimulatorsInFauxMerkleModeShareAHome(t *testing.T) {
	home, faux := t.TempDir(), (*baseapp.BaseApp).SetFauxMerkleMode
	stock := newApp(t, appOptions(t, home, ""), faux)
	hashes := runChain(t, stock, 5, 8)
	for i := 0; i < 2; i++ {
		app := newApp(t, appOptions(t, home, enabled), faux)
		require.Equal(t, hashes, runChain(t, app, 5, 8))
		require.IsType(t, &multistore.Store{}, app.CommitMultiStore())
		require.Equal(t, stock.LastCommitID(), app.LastCommitID())
		require.Equal(t, sdk.FormatTimeBytes(timeOf(8)), app.NewContext(true).KVStore(bank).Get([]byte("time")))
	}
}

func TestUnusedDatabaseIsLoggedAlsoBesideStockState(t *testing.T) {
	home := t.TempDir()
	start := func(db dbm.DB) string {
		var logged strings.Builder
		app := baseapp.NewBaseApp("test", log.NewLogger(&logged), db, nil, Option(db, appOptions(t, home, "")))
		app.MountStores(bank)
		require.NoError(t, app.LoadLatestVersion())
		app.CommitMultiStore().Commit()
		return logged.String()
	}
	withState := dbm.NewMemDB()
	require.NotContains(t, start(withState), "set enable = true")
	runChain(t, newApp(t, appOptions(t, home, enabled)), 1, 2)
	require.Contains(t, start(dbm.NewMemDB()), "set enable = true")
	require.Contains(t, start(withState), "set enable = true")
}

func TestEnvironmentCanEnableTheStore(t *testing.T) {
	t.Setenv("MEMIAVL_ENABLE", "true")
	options := appOptions(t, t.TempDir(), ConfigTemplate)
	options.SetEnvKeyReplacer(strings.NewReplacer(".", "_"))
	options.AutomaticEnv()
	app := newApp(t, options)
	require.NoError(t, app.LoadLatestVersion())
	require.IsType(t, &multistore.Store{}, app.CommitMultiStore())
}

func TestCronosSettingsAreUnderstoodAndMistakesAreNot(t *testing.T) {
	const cronos = "[memiavl]\nenable = true\nzero-copy = false\nasync-commit-buffer = 0\n" +
		"snapshot-keep-recent = 1\nsnapshot-interval = 1000\ncache-size = 1000\n"
	require.NoError(t, newApp(t, appOptions(t, t.TempDir(), cronos)).LoadLatestVersion())
	misspelt := newApp(t, appOptions(t, t.TempDir(), enabled+"memory-bugdet = 1"))
	require.ErrorContains(t, misspelt.LoadLatestVersion(), `unknown key "memory-bugdet" in [memiavl]`)
	require.Panics(t, func() { newApp(t, appOptions(t, t.TempDir(), "[memiavl]\nenable = 'maybe'")) })
	require.Panics(t, func() { newApp(t, appOptions(t, "", enabled)) })
}

func TestEarlierOptionsAreTakenOverOrRefused(t *testing.T) {
	options, pruning := appOptions(t, t.TempDir(), enabled), pruningtypes.NewCustomPruningOptions(50, 10)
	require.Equal(t, pruning, newApp(t, options, baseapp.SetPruning(pruning)).CommitMultiStore().GetPruning())
	chunks, err := snapshots.NewStore(dbm.NewMemDB(), t.TempDir())
	require.NoError(t, err)
	require.Panics(t, func() { newApp(t, options, baseapp.SetSnapshot(chunks, snapshottypes.SnapshotOptions{})) })
}

func TestOnlyAChoiceOfNoPruningMakesAnArchive(t *testing.T) {
	home := t.TempDir()
	archive := filepath.Join(home, "data", "memiavl.db", "__archive")
	// This is how the export command builds the application.
	app := newApp(t, appOptions(t, home, enabled))
	require.NoError(t, app.LoadLatestVersion())
	require.NoError(t, app.Close())
	require.NoDirExists(t, archive)

	app = newApp(t, appOptions(t, home, enabled))
	baseapp.SetPruning(pruningtypes.NewPruningOptions(pruningtypes.PruningNothing))(app)
	require.NoError(t, app.LoadLatestVersion())
	require.DirExists(t, archive)
}
