package memiavlsdk

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"cosmossdk.io/log"
	storetypes "cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

func runCommand(t *testing.T, home, appTOML string, arguments ...string) (string, error) {
	config, command, out := server.NewDefaultContext(), Command(), &bytes.Buffer{}
	config.Viper, config.Logger = appOptions(t, home, appTOML), log.NewNopLogger()
	command.SetArgs(arguments)
	command.SetOut(out)
	command.SetErr(&bytes.Buffer{})
	err := command.ExecuteContext(context.WithValue(context.Background(), server.ServerContextKey, config))
	return out.String(), err
}

func earliestIn(t *testing.T, home string) uint32 {
	db, err := memiavl.Open(node.DatabaseIn(home), memiavl.Options{ReadOnly: true})
	require.NoError(t, err)
	defer db.Close()
	earliest, err := db.EarliestVersion()
	require.NoError(t, err)
	return earliest
}

func TestImportCommandUsesTheNodesHomeAndSettings(t *testing.T) {
	home := t.TempDir()
	db, err := dbm.NewGoLevelDB("application", filepath.Join(home, "data"), nil)
	require.NoError(t, err)
	stock := baseapp.NewBaseApp("stock", log.NewNopLogger(), db, nil).CommitMultiStore()
	stock.MountStoreWithDB(bank, storetypes.StoreTypeIAVL, nil)
	require.NoError(t, stock.LoadLatestVersion())
	for height := byte(1); height <= 5; height++ {
		stock.GetKVStore(bank).Set([]byte{height}, []byte{height})
		stock.Commit()
	}
	require.NoError(t, db.Close())

	_, err = runCommand(t, home, "[memiavl]\nfull-intervall = 7", "import", "--history")
	require.ErrorContains(t, err, "full-intervall")
	_, err = runCommand(t, home, `pruning = "everything"`, "import", "--pruned-history")
	require.NoError(t, err)
	require.EqualValues(t, 3, earliestIn(t, home))
	require.NoError(t, os.RemoveAll(node.DatabaseIn(home)))

	mark := node.DatabaseIn(home) + links.NodesImport
	require.NoError(t, os.WriteFile(mark, nil, 0o600))
	_, err = runCommand(t, home, ConfigTemplate, "import", "--history", "--from-height", "9")
	require.ErrorContains(t, err, "after the source's latest height")
	require.FileExists(t, mark)
	out, err := runCommand(t, home, ConfigTemplate, "import", "--history")
	require.NoError(t, err)
	require.NoFileExists(t, mark, "the node must not take a command's import for its own")
	require.Contains(t, out, fmt.Sprintf("%x", stock.LastCommitID().Hash))
	_, err = runCommand(t, home, `pruning = "everything"`, "prune", "--keep-versions", "0")
	require.NoError(t, err)
	require.EqualValues(t, 1, earliestIn(t, home))
}

func TestPruneCommandKeepsWhatTheNodeWouldOrWhatItIsTold(t *testing.T) {
	home := t.TempDir()
	_, err := runCommand(t, home, "", "prune")
	require.ErrorContains(t, err, "holds no database")
	require.NoDirExists(t, node.DatabaseIn(home))

	db, err := memiavl.Open(node.DatabaseIn(home), memiavl.Options{CreateIfMissing: true, Settings: "keep-recent = 99\nlog-segment-bytes = 1"})
	require.NoError(t, err)
	for height := 1; height <= 20; height++ {
		block, err := db.Fork()
		require.NoError(t, err)
		_, err = db.Commit(block)
		require.NoError(t, err)
		require.NoError(t, db.Snapshot(memiavl.SnapshotFull))
	}
	_, err = runCommand(t, home, "", "prune")
	require.ErrorIs(t, err, memiavl.ErrLocked)
	require.NoError(t, db.Close())

	for _, step := range []struct {
		appTOML  string
		flags    []string
		earliest uint32
	}{
		{"", nil, 1},
		{`pruning = "nothing"`, nil, 1},
		{"pruning = \"everything\"\n[memiavl]\nkeep-versions = 15", nil, 5},
		{"pruning = \"everything\"\n[memiavl]\nkeep-recent = 99", []string{"--keep-versions", "10"}, 10},
		{`pruning = "everything"`, nil, 18},
	} {
		before := earliestIn(t, home)
		out, err := runCommand(t, home, step.appTOML, append([]string{"prune"}, step.flags...)...)
		require.NoError(t, err)
		require.Equal(t, step.earliest, earliestIn(t, home), step.appTOML)
		require.Equal(t, before == step.earliest, out == "deleted 0 bytes\n", out)
	}
}
