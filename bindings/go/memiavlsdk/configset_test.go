package memiavlsdk

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavlsdk/multistore"
)

const oldAppTOML = "# The operator's note.\n[api]\nenable = false\n"

// configuredHome is that of a node from before the chain had memiavl.
type configuredHome struct {
	t         *testing.T
	dir, file string
}

func newConfiguredHome(t *testing.T) configuredHome {
	dir := t.TempDir()
	home := configuredHome{t, dir, filepath.Join(dir, "config", "app.toml")}
	require.NoError(t, os.Mkdir(filepath.Dir(home.file), 0o700))
	require.NoError(t, os.WriteFile(home.file, []byte(oldAppTOML), 0o600))
	return home
}

func (h configuredHome) appTOML() string {
	text, err := os.ReadFile(h.file)
	require.NoError(h.t, err)
	return string(text)
}

func (h configuredHome) run(config *cobra.Command, line string) (printed string, err error) {
	var out bytes.Buffer
	config = ExtendConfigCommand(config)
	config.SetArgs(strings.Fields(line))
	config.SetOut(&out)
	config.SetErr(io.Discard)
	err = config.ExecuteContext(context.WithValue(context.Background(), client.ClientContextKey, &client.Context{HomeDir: h.dir}))
	return out.String(), err
}

func TestConfigSetEnablesANodeWithoutTheTable(t *testing.T) {
	home := newConfiguredHome(t)
	for _, setting := range []string{
		"enable false", "enable true", "keep_versions 10", "memory-budget 1GiB", `sync "background"`, "incremental-trees bank,evm",
	} {
		_, err := home.run(nil, "set app memiavl."+setting)
		require.NoError(t, err)
	}
	const added = "\n[memiavl]\nincremental-trees = ['bank', 'evm']\nsync = 'background'\nmemory-budget = '1GiB'\nkeep-versions = 10\nenable = true\n"
	require.Equal(t, oldAppTOML+added, home.appTOML())
	app := newApp(t, appOptions(t, home.dir, home.appTOML()))
	require.NoError(t, app.LoadLatestVersion())
	require.IsType(t, &multistore.Store{}, app.CommitMultiStore())
}

func TestConfigSetRefusesWhatWouldStopTheNode(t *testing.T) {
	home := newConfiguredHome(t)
	for line, message := range map[string]string{
		"set app memiavl.enabel true":        `did you mean "enable"`,
		"set app memiavl.enable yes":         "enable: invalid",
		"set app memiavl.keep-versions many": "keep-versions: invalid",
		"set app memiavl.enable":             "sets only keys of [memiavl]",
		"set app api.enable true":            "sets only keys of [memiavl]",
	} {
		_, err := home.run(nil, line)
		require.ErrorContains(t, err, message)
		require.Equal(t, oldAppTOML, home.appTOML())
	}
}

func TestConfigSetKeepsTheChainsCommandAndItsFlags(t *testing.T) {
	home := newConfiguredHome(t)
	run := func(line string) string {
		set := &cobra.Command{Use: "set [config] [key] [value]", RunE: func(command *cobra.Command, args []string) error {
			command.Print("the chain's ", args)
			return nil
		}}
		set.Flags().Bool("stdout", false, "")
		set.Flags().Bool("skip-validate", false, "")
		config := &cobra.Command{Use: "config"}
		config.AddCommand(set)
		printed, err := home.run(config, line)
		require.NoError(t, err)
		return printed
	}
	require.Equal(t, "the chain's [app api.enable true]", run("set app api.enable true"))
	require.Equal(t, "the chain's [client memiavl.enable true]", run("set client memiavl.enable true"))
	require.Equal(t, oldAppTOML+"\n[memiavl]\nnewer = 1\n", run("set app memiavl.newer 1 --stdout --skip-validate"))
	require.Equal(t, oldAppTOML, home.appTOML())
}

func TestConfigSetKeepsALinkAndTheMode(t *testing.T) {
	home, elsewhere := newConfiguredHome(t), filepath.Join(t.TempDir(), "node.toml")
	require.NoError(t, os.Rename(home.file, elsewhere))
	require.NoError(t, os.Chmod(elsewhere, 0o640))
	require.NoError(t, os.Symlink(elsewhere, home.file))
	_, err := home.run(nil, "set app memiavl.enable true")
	require.NoError(t, err)

	home.file = elsewhere
	require.Contains(t, home.appTOML(), "[memiavl]")
	info, err := os.Stat(elsewhere)
	require.NoError(t, err)
	require.EqualValues(t, 0o640, info.Mode().Perm())
}
