package wasmd

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
	"memiavl/bindings/go/tests/wasmd/upgrade"
)

// replica follows a node's directory, with a light client.
type replica struct {
	*harness.Node
	flags []string
}

// addReplica shares only the directory of the contracts' code. Wasmvm locks the one two levels above it.
func (c *chain) addReplica(name string, source *harness.Node) *harness.Node {
	n, code := c.AddReplica(name), filepath.Join("wasm", "wasm", "state", "wasm")
	harness.Check(os.MkdirAll(filepath.Dir(filepath.Join(n.Home(), code)), 0o700))
	harness.Check(os.Symlink(filepath.Join(source.Home(), code), filepath.Join(n.Home(), code)))
	return n
}

func (c *chain) startReplica(source *harness.Node) {
	r := replica{c.addReplica("replica", source), append(c.Trust(), "--from", source.Home())}
	r.Serve(r.flags...)
	r.AwaitHeight(source.Height())
	c.replica = r
}

func (c *chain) checkReplicaQueue() {
	for height := range c.queue.sums {
		c.replica.AwaitAnswers(height)
		c.checkQueue(c.replica.Node, height)
	}
}

// startTooEarly runs the new binary on a state in which the upgrade is planned, and not yet due.
func (c *chain) startTooEarly(source *harness.Node) {
	planned := filepath.Join(c.Dir, "planned.db")
	c.Memiavl("restore", source.Database(), planned, "--version", fmt.Sprint(c.upgradeHeight-2))
	early := c.addReplica("early-replica", source)
	early.Serve("--from", planned, "--"+upgrade.Flag)
	early.AwaitExit()
	require.Error(c.T, early.ExitError)
	require.Contains(c.T, early.Log(), "this binary is too new")
}

// upgradeReplica comes after the chain has passed the upgrade.
func (c *chain) upgradeReplica() {
	r := c.replica
	r.AwaitExit()
	require.Error(c.T, r.ExitError)
	require.Contains(c.T, r.Log(), fmt.Sprintf("UPGRADE %q NEEDED at height: %d", upgrade.Name, c.upgradeHeight))
	info := harness.Must(os.ReadFile(filepath.Join(r.Home(), "data", "upgrade-info.json")))
	require.JSONEq(c.T, fmt.Sprintf(`{"name":%q,"height":%d}`, upgrade.Name, c.upgradeHeight), string(info))

	r.Serve(slices.Concat(r.flags, c.Flags)...)
	last := c.Witness.Height()
	r.AwaitHeight(last)
	r.AwaitAnswers(c.clocks.since)
	c.checkAddedStore(r.Node, last)
	c.checkReplicaQueue()
	c.compareAnswers(r.Node, last)
}
