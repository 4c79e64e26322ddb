package memiavlsdk

import (
	"testing"

	"cosmossdk.io/log"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavlsdk/internal/node"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

var _ servertypes.ModuleInitFlags = AddStartFlags

// getOnly hides all else of a viper, as a chain does that wraps its options.
type getOnly struct{ servertypes.AppOptions }

func TestStartFlagsSetOnlyWhatIsGiven(t *testing.T) {
	for name, test := range map[string]struct {
		sources
		want values
	}{
		"nothing": {sources{}, values{}},
		"file": {
			sources{file: "keep-versions = 1\nkeep_recent = 2\nthreads = false\nincremental-trees = ['a b', 'c']"},
			values{"keep-versions": int64(1), "keep_recent": int64(2), "threads": false, "incremental-trees": []any{"a b", "c"}},
		},
		"environment over file": {sources{file: "keep-versions = 1", env: map[string]string{"KEEP_VERSIONS": "2"}}, values{"keep-versions": "2"}},
		"flags over both": {
			sources{
				file:  "keep_versions = 1\nhistory-index = true",
				env:   map[string]string{"SYNC": "manual"},
				flags: []string{"--memiavl.keep-versions=0", "--memiavl.history-index=false", "--memiavl.sync", "background"},
			},
			values{"keep-versions": "0", "history-index": "false", "sync": "background"},
		},
		"each kind of flag": {
			sources{flags: []string{"--memiavl.warm-up", "--memiavl.memory-budget=1GiB", "--memiavl.incremental-trees=bank,evm", "--memiavl.snapshot-interval=5"}},
			values{"warm-up": "true", "memory-budget": "1GiB", "incremental-trees": []string{"bank", "evm"}, "snapshot-interval": "5"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			options := test.viperWith(t, AddStartFlags)
			test.want["enable"] = true
			require.Equal(t, test.want, node.ReadSettings(options, log.NewNopLogger()))
			require.NoError(t, newApp(t, options).LoadLatestVersion())
		})
	}
}

func TestDefaultsOfStartFlagsAreNoChoiceInWrappedOptions(t *testing.T) {
	options := getOnly{sources{file: "keep_recent = 2", flags: []string{"--memiavl.warm-up"}}.viperWith(t, AddStartFlags)}
	require.Equal(t, values{"enable": true, "keep_recent": int64(2), "warm-up": "true"}, node.ReadSettings(options, log.NewNopLogger()))
}

func TestFlagChoosesTheStore(t *testing.T) {
	for _, test := range []struct {
		appTOML string
		flags   []string
		isOurs  bool
	}{
		{"", nil, false},
		{"", []string{"--memiavl.enable"}, true},
		{ConfigTemplate, []string{"--memiavl.enable"}, true},
		{enabled, nil, true},
		{enabled, []string{"--memiavl.enable=false"}, false},
	} {
		app := newApp(t, startOptions(t, test.appTOML, AddStartFlags, test.flags))
		require.NoError(t, app.LoadLatestVersion())
		_, isOurs := app.CommitMultiStore().(*multistore.Store)
		require.Equal(t, test.isOurs, isOurs, "%+v", test)
	}
}

func TestWrongStartFlagStopsTheNode(t *testing.T) {
	for flag, message := range map[string]string{
		"--memiavl.keep-versions=many": "keep-versions: invalid",
		"--memiavl.keep-versions=":     "keep-versions: invalid",
		"--memiavl.threads=maybe":      "threads: invalid",
	} {
		require.ErrorContains(t, newApp(t, sources{flags: []string{flag}}.viperWith(t, AddStartFlags)).LoadLatestVersion(), message)
	}
}
