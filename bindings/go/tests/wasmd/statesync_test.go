package wasmd

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// syncWithCode shows that the wasm extension arrives: the code is in no store, and the new node
// never sees the block that brought it.
func (c *chain) syncWithCode(name string, kind harness.StoreKind, source *harness.Node) {
	// The new node runs the upgraded release, so it needs a snapshot from after the upgrade. A node
	// takes one snapshot at a time, so the first is complete once a later one has begun.
	c.Await(source.Name+" has a snapshot with the added store", func() bool {
		begun := 0
		for height, latest := c.upgradeHeight, source.Height(); height <= latest; height++ {
			if _, err := os.Stat(filepath.Join(source.Home(), "data", "snapshots", fmt.Sprint(height))); err == nil {
				begun++
			}
		}
		return begun >= 2
	})
	n := c.StateSync(name, kind, source)
	first := harness.Must(n.RPC.Status(c.Ctx)).SyncInfo.EarliestBlockHeight
	require.Greater(c.T, first, c.upgradeHeight)

	c.useQueue(n)
	last := n.Height()
	c.checkAddedStore(n, last)
	c.Agree(n, first, last)
	c.Retire(n)
}
