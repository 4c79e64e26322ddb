package stock

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

var backends = []dbm.BackendType{dbm.GoLevelDBBackend, dbm.PebbleDBBackend}

func execute(arguments ...string) (string, error) {
	out, _, err := executeWithNotes(arguments...)
	return out, err
}

func executeWithNotes(arguments ...string) (string, string, error) {
	notes := &bytes.Buffer{}
	command, out := Command(func(_ *cobra.Command, arguments []string) (Request, error) {
		return Request{Source: arguments[0], Dir: arguments[1]}, nil
	}), &bytes.Buffer{}
	command.SetArgs(arguments)
	command.SetOut(out)
	command.SetErr(notes)
	err := command.Execute()
	return out.String(), notes.String(), err
}

// inChild runs an import in a process of its own, which kills itself at a read.
func inChild(source, dir string, killAt int) ([]byte, error) {
	child := exec.Command(os.Args[0], source, dir)
	child.Env = append(os.Environ(), fmt.Sprint("KILL_AT=", killAt))
	return child.CombinedOutput()
}

func TestMain(m *testing.M) {
	killAt, err := strconv.ParseInt(os.Getenv("KILL_AT"), 10, 64)
	if err != nil {
		os.Exit(m.Run())
	}
	must(run(&watched{Source: must(Open(os.Args[1])), onRead: func(number int64) error {
		if number >= killAt {
			check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
			select {}
		}
		return nil
	}}, os.Args[2], Options{History: true}))
}

func homeOn(t *testing.T, backend dbm.BackendType) (home, source string, c *chain) {
	home = t.TempDir()
	c = upgradedChain(must(dbm.NewDB("application", backend, filepath.Join(home, "data"))))
	return home, filepath.Join(home, "data", "application.db"), c
}

func TestEachBackendIsReadAndNeverChanged(t *testing.T) {
	for _, backend := range backends {
		home, source, c := homeOn(t, backend)
		out, _ := inChild(source, t.TempDir(), 1)
		require.Contains(t, string(out), "stop the node first", backend)
		check(c.db.Close())

		renamed := filepath.Join(t.TempDir(), "a copy")
		for _, path := range []string{home, filepath.Join(home, "data"), source, renamed} {
			if path == renamed {
				check(os.Remove(filepath.Join(source, "LOCK")))
				check(os.Rename(source, renamed))
				source = renamed
			}
			before, dir, result := fingerprint(source), t.TempDir(), map[string]any{}
			check(json.Unmarshal([]byte(must(execute(path, dir, "--history", "--json"))), &result))
			require.Equal(t, before, fingerprint(source), backend)
			c.requireImported(t, dir, 1)
			require.Positive(t, result["versions_as_nodes"])
			delete(result, "versions_as_nodes")
			require.Equal(t, map[string]any{
				"version": 40., "app_hash": fmt.Sprintf("%x", c.hashes[40]), "earliest_version": 1., "stores": 4., "archive": true,
				"versions_imported": 40., "stores_resumed": 0., "warnings": []any{}, "lost_heights": []any{},
			}, result)
		}
	}
}

func TestKilledImportGoesOnUntilItIsDone(t *testing.T) {
	_, source, c := homeOn(t, dbm.GoLevelDBBackend)
	check(errors.Join(c.db.Delete(commitKey(9)), c.db.Delete(commitKey(31)), c.db.Close()))
	dir, kills, reached := t.TempDir(), 0, map[uint32]int{}
	for killAt := 20; ; killAt += 15 {
		out, err := inChild(source, dir, killAt)
		if err == nil {
			break
		}
		require.EqualError(t, err, "signal: killed", "%s", out)
		if kills++; must(memiavl.Exists(dir)) {
			db := must(memiavl.Open(dir, memiavl.Options{ReadOnly: true}))
			view := must(db.View())
			reached[view.Version()]++
			check(errors.Join(view.Close(), db.Close()))
		}
	}
	c.requireImported(t, dir, 1, Heights{9, 9}, Heights{31, 31})
	require.Greater(t, kills, 8)
	require.Positive(t, reached[8]+reached[30], "no kill came inside a gap")
	var result Result
	check(json.Unmarshal([]byte(must(execute(source, dir, "--history", "--json"))), &result))
	require.Equal(t, []string{"heights left out: 9, 31; the commit info is missing"}, result.Warnings)
}

func TestMistakesOnTheCommandLineChangeNothing(t *testing.T) {
	home, source, c := homeOn(t, dbm.GoLevelDBBackend)
	check(c.db.Close())
	rocks, fresh := t.TempDir(), filepath.Join(home, "data", "memiavl.db")
	for _, name := range []string{"MANIFEST-000001", "OPTIONS-000002", "IDENTITY"} {
		check(os.WriteFile(filepath.Join(rocks, name), nil, 0o600))
	}
	check(must(dbm.NewDB("state", dbm.GoLevelDBBackend, filepath.Join(home, "data"))).Close())
	link, partial := filepath.Join(t.TempDir(), "link"), t.TempDir()
	check(os.Mkdir(filepath.Join(source, "inner"), 0o700))
	check(os.Symlink(filepath.Join(source, "inner"), link))
	check(os.WriteFile(filepath.Join(partial, "MANIFEST-000001"), nil, 0o600))
	before := fingerprint(home)
	for why, arguments := range map[string][]string{
		"no such file":               {fresh, source},
		"is a file":                  {filepath.Join(source, "CURRENT"), fresh},
		"neither a node's":           {t.TempDir(), fresh},
		"RocksDB":                    {rocks, fresh},
		"no committed height":        {filepath.Join(home, "data", "state.db"), fresh},
		"lies in the source":         {home, filepath.Join(source, "new", "db")},
		"link/db lies in the source": {home, filepath.Join(link, "db")},
		"copied only in part":        {partial, fresh},
		"not empty":                  {home, home},
		"needs --history":            {home, fresh, "--from-height", "3"},
	} {
		_, err := execute(arguments...)
		require.ErrorContains(t, err, why)
		require.Equal(t, before, fingerprint(home), why)
	}
	require.Contains(t, must(execute(home, fresh)), fmt.Sprintf("app hash          %x\n", c.hashes[40]))
}
