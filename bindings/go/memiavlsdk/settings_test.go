//go:build go1.25

package memiavlsdk

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/spf13/cobra"
	"github.com/spf13/viper"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

type values = map[string]any

// sources are the places where an operator or a chain can set a key of [memiavl].
type sources struct {
	file  string
	env   map[string]string
	flags []string
	set   values
}

// The SDK names its variables after the executable.
func variable(t *testing.T, name string) string {
	executable, err := os.Executable()
	require.NoError(t, err)
	return strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(filepath.Base(executable) + "_" + name))
}

// viper is what the SDK makes of the sources, for a chain that has a few flags for the store.
func (s sources) viper(t *testing.T) *viper.Viper {
	return s.viperWith(t, func(command *cobra.Command) {
		command.Flags().Uint32("memiavl.keep-recent", 0, "")
		command.Flags().Int("memiavl.writer-limit", 0, "")
		if s.flags != nil {
			command.Flags().StringSlice("memiavl.incremental-trees", nil, "")
		}
	})
}

func (s sources) viperWith(t *testing.T, addFlags func(*cobra.Command)) *viper.Viper {
	for name, value := range s.env {
		t.Setenv(variable(t, "memiavl."+name), value)
	}
	options := startOptions(t, "[memiavl]\nenable = true\n"+s.file, addFlags, s.flags)
	for name, value := range s.set {
		options.Set("memiavl."+name, value)
	}
	return options
}

// startOptions are those that the SDK gives to the application of a new home.
func startOptions(t *testing.T, appTOML string, addFlags func(*cobra.Command), flags []string) *viper.Viper {
	home := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(home, "config"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(appTOML), 0o600))
	command := &cobra.Command{}
	command.Flags().String("home", home, "")
	addFlags(command)
	require.NoError(t, command.ParseFlags(flags))
	context, err := server.InterceptConfigsAndCreateContext(command, "", nil, cmtconfig.DefaultConfig())
	require.NoError(t, err)
	return context.Viper
}

func TestEachSettingComesFromItsStrongestSource(t *testing.T) {
	type env = map[string]string
	both := []string{"bank", "evm"}
	for name, test := range map[string]struct {
		sources
		want values
	}{
		"flags that are not given": {sources{}, values{}},
		"file":                     {sources{file: "keep-versions = 1\nwarm_up = true"}, values{"keep-versions": int64(1), "warm_up": true}},
		"environment":              {sources{env: env{"KEEP_VERSIONS": "2", "WARM_UP": "true"}}, values{"keep-versions": "2", "warm-up": "true"}},
		"empty variable":           {sources{file: "keep-versions = 1", env: env{"KEEP_VERSIONS": ""}}, values{"keep-versions": int64(1)}},
		"environment over file":    {sources{file: "keep-versions = 1", env: env{"KEEP_VERSIONS": "2"}}, values{"keep-versions": "2"}},
		"environment over underscores": {
			sources{file: "keep_versions = 1\nkeep_recent = 1", env: env{"KEEP_VERSIONS": "2", "KEEP_RECENT": "2"}},
			values{"keep_versions": "2", "keep-recent": "2"},
		},
		"underscores beside a flag that is not given": {sources{file: "keep_recent = 1"}, values{"keep_recent": int64(1)}},
		"flag over environment": {
			sources{file: "keep_recent = 1", env: env{"KEEP_RECENT": "2"}, flags: []string{"--memiavl.keep-recent=3", "--memiavl.writer-limit=0"}},
			values{"keep-recent": "3", "writer-limit": 0},
		},
		"Set over flag":        {sources{flags: []string{"--memiavl.keep-recent=3"}, set: values{"keep-recent": 4}}, values{"keep-recent": 4}},
		"Set with underscores": {sources{file: "keep-versions = 1", set: values{"keep_versions": 4}}, values{"keep_versions": 4}},
		"Set hides no other key": {
			sources{file: "keep-versions = 1", env: env{"SYNC": "background"}, set: values{"threads": true}},
			values{"keep-versions": int64(1), "sync": "background", "threads": true},
		},
		"Cronos's names": {
			sources{file: "snapshot-interval = 1", env: env{"SNAPSHOT_KEEP_RECENT": "2", "ASYNC_COMMIT_BUFFER": "-1"}, set: values{"zero-copy": true}},
			values{"snapshot-interval": int64(1), "snapshot-keep-recent": "2", "async-commit-buffer": "-1", "zero-copy": true},
		},
		"list in the file":          {sources{file: `incremental-trees = ["a b"]`}, values{"incremental-trees": []any{"a b"}}},
		"list with commas":          {sources{env: env{"INCREMENTAL_TREES": "bank, evm"}}, values{"incremental-trees": both}},
		"list with spaces":          {sources{env: env{"INCREMENTAL_TREES": "bank evm"}}, values{"incremental-trees": both}},
		"list as TOML":              {sources{env: env{"INCREMENTAL_TREES": `["bank", 'evm']`}}, values{"incremental-trees": both}},
		"list of one":               {sources{env: env{"INCREMENTAL_TREES": "bank"}}, values{"incremental-trees": both[:1]}},
		"list of none":              {sources{env: env{"INCREMENTAL_TREES": "[]"}}, values{"incremental-trees": both[:0]}},
		"list in a flag":            {sources{flags: []string{"--memiavl.incremental-trees=bank,evm"}}, values{"incremental-trees": both}},
		"list copied into its flag": {sources{file: `incremental-trees = ["bank", "evm"]`, flags: []string{}}, values{"incremental-trees": both}},
	} {
		t.Run(name, func(t *testing.T) {
			options := test.viper(t)
			test.want["enable"] = true
			require.Equal(t, test.want, node.ReadSettings(options, log.NewNopLogger()))
			require.NoError(t, newApp(t, options).LoadLatestVersion())
		})
	}
}

func TestSizesReachTheLibraryAsStrings(t *testing.T) {
	options := sources{file: `log-segment-bytes = "20 MiB"`, env: map[string]string{"MEMORY_BUDGET": "1GiB"}}.viper(t)
	require.Equal(t, values{"enable": true, "log-segment-bytes": "20 MiB", "memory-budget": "1GiB"}, node.ReadSettings(options, log.NewNopLogger()))
}

func TestHistoryIsKeptWhereverThatIsAskedFor(t *testing.T) {
	const eager = "full-interval = 2\nincremental-interval = 0\nrecent-versions = 0\n"
	nothing, everything := pruningtypes.PruningNothing, pruningtypes.PruningEverything
	for name, test := range map[string]struct {
		sources
		pruning pruningtypes.PruningStrategy
		kept    bool
	}{
		"nowhere":                   {sources{}, everything, false},
		"pruning":                   {sources{}, nothing, true},
		"environment":               {sources{env: map[string]string{"KEEP_VERSIONS": "1000000"}}, everything, true},
		"archive variable":          {sources{env: map[string]string{"ARCHIVE": "true", "CHECKPOINT_INTERVAL": "4", "HISTORY_INDEX": "false"}}, everything, true},
		"Cronos's variable":         {sources{env: map[string]string{"SNAPSHOT_KEEP_RECENT": "1000000"}}, everything, true},
		"flag":                      {sources{flags: []string{"--memiavl.keep-recent=1000000"}}, everything, true},
		"file, beside a Set of one": {sources{file: "keep-versions = 1000000", set: values{"warm-up": true}}, everything, true},
	} {
		t.Run(name, func(t *testing.T) {
			test.file = eager + test.file
			options := test.viper(t)
			app := newApp(t, options)
			baseapp.SetPruning(pruningtypes.NewPruningOptions(test.pruning))(app)
			runChain(t, app, 1, 1)
			// Each snapshot is followed by its pruning before the next one starts.
			current := filepath.Join(options.GetString("home"), "data", "memiavl.db", "current")
			for snapshots := map[string]bool{}; len(snapshots) < 8; {
				app.CommitMultiStore().Commit()
				name, err := os.Readlink(current)
				require.NoError(t, err)
				snapshots[name] = true
			}
			_, err := app.CommitMultiStore().CacheMultiStoreWithVersion(1)
			if test.kept {
				require.NoError(t, err)
			} else {
				require.ErrorIs(t, err, memiavl.ErrVersionUnavailable)
			}
		})
	}
}

func TestMistakesAreErrorsFromEverySource(t *testing.T) {
	other := values{"warm-up": true}
	for message, test := range map[string]sources{
		`unknown key "memory-bugdet"`: {file: "memory-bugdet = 1", set: other},
		`unknown key "keep_recnet"`:   {set: values{"keep_recnet": 1}},
		`unknown key "extra.key"`:     {file: "[memiavl.extra]\nkey = 1", set: other},
		`unknown key "empty"`:         {file: "[memiavl.empty]"},
		"keep-versions is set twice":  {file: "keep-versions = 1\nkeep_versions = 1", set: other},
		"keep-recent is set twice":    {flags: []string{"--memiavl.keep-recent=3"}, set: values{"keep_recent": 4}},
		"keep-versions: invalid":      {env: map[string]string{"KEEP_VERSIONS": "many"}},
	} {
		t.Run(message, func(t *testing.T) {
			require.ErrorContains(t, newApp(t, test.viper(t)).LoadLatestVersion(), message)
		})
	}
}

func TestVariableThatHidesTheTableIsRefused(t *testing.T) {
	t.Setenv(variable(t, "memiavl"), "true")
	options := sources{}.viper(t)
	require.PanicsWithError(t, "memiavl is set to true, which hides the table [memiavl]; set memiavl.enable instead", func() { newApp(t, options) })
}

func TestMisspeltVariableIsLogged(t *testing.T) {
	var logged bytes.Buffer
	node.ReadSettings(sources{env: map[string]string{"KEEP_VERSION": "1", "KEEP_RECENT": "1"}}.viper(t), log.NewLogger(&logged))
	require.Contains(t, logged.String(), variable(t, "memiavl.keep-version"))
	require.NotContains(t, logged.String(), "KEEP_RECENT")
}

// plainOptions has only Get, as the SDK's simulations do.
type plainOptions values

func (o plainOptions) Get(key string) any { return o[key] }

func TestOptionsOtherThanViperGiveTheirTableAndTheirKeys(t *testing.T) {
	options := plainOptions{
		"memiavl":               values{"keep_versions": 1, "sync": "manual", "threads": true, "unknown": 1},
		"memiavl.keep-versions": 2,
		"memiavl.threads":       false,
		"memiavl.warm_up":       true,
	}
	want := values{"keep-versions": 2, "sync": "manual", "threads": false, "unknown": 1, "warm_up": true}
	require.Equal(t, want, node.ReadSettings(options, log.NewNopLogger()))
}
