package wasmd

import (
	"syscall"
	"testing"

	"memiavl/bindings/go/tests/network/harness"
)

type chain struct {
	*harness.Chain
	queue         queue
	clocks        clocks
	replica       replica
	upgradeHeight int64
}

func TestWasmdCannotTellTheStoresApart(t *testing.T) {
	importTool := harness.Binary(t, "MEMIAVL_IMPORT")
	c := &chain{Chain: harness.NewChain(t)}
	ours := c.AddNode("ours", harness.Ours)
	imported, switched := c.AddNode("stock-imported", harness.Stock), c.AddNode("stock-switched", harness.Stock)
	for _, n := range []*harness.Node{c.Witness, ours, imported} {
		n.GRPCHost = c.FreeAddress()
	}

	c.Step("four validators make blocks", func() { c.Launch(quickGovernance) })
	c.Step("a replica follows one of them", func() { c.startReplica(ours) })
	c.Step("a contract writes, iterates and deletes", func() { c.startQueue(ours) })
	c.Step("an account vests, and a contract tells the time", func() { c.startClocks(ours) })
	c.Step("a contract is migrated and pays out", func() { c.runEscrow(ours) })
	c.Step("the replica runs code that was stored after its start", c.checkReplicaQueue)
	c.Step("an upgrade by governance adds a store", func() { c.upgrade(ours) })
	c.Step("the replica stops for it, and with the new binary gives the stock store's answers", func() {
		c.upgradeReplica()
		c.replica.Stop(syscall.SIGTERM)
	})
	c.Step("a replica refuses a binary that is too new", func() { c.startTooEarly(ours) })
	c.Step("a new node of ours state-syncs from a stock node, and runs the contract", func() { c.syncWithCode("ours-synced", harness.Ours, c.Witness) })
	c.Step("a new stock node state-syncs from ours, and runs the contract", func() { c.syncWithCode("stock-synced", harness.Stock, ours) })
	c.Step("a stock node is imported with its history, and answers for every old height", func() { c.importHistory(imported, importTool) })
	c.Step("a stock node imports its latest version as it starts", func() { c.Switch(switched); c.useQueue(switched) })
	c.Step("the node that was ours from genesis answers for every old height", func() { c.checkHistory(ours, ours.Height()) })
	c.Step("all validators agree on every app hash", func() { c.AgreeFromGenesis(150, 100) })
}
