package evm

import (
	"testing"

	"github.com/ethereum/go-ethereum/common"

	"memiavl/bindings/go/tests/network/harness"
)

type chain struct {
	*harness.Chain
	witness  *node
	accounts []*account
	rounds   int64

	ledger, swap common.Address
	deployed     int64
	// By height, up to that of the last Ethereum transaction.
	blocks       []block
	stockAnswers map[string]answer
}

func TestEVMCannotTellTheStoresApart(t *testing.T) {
	importTool := harness.Binary(t, "MEMIAVL_IMPORT")
	c := &chain{Chain: harness.NewChain(t), accounts: newAccounts(8), blocks: []block{{}}, stockAnswers: map[string]answer{}}
	c.witness = serveJSONRPC(c.Witness, byGRPC)
	oursGRPC := serveJSONRPC(c.AddNode("ours-grpc", harness.Ours), byGRPC)
	oursABCI := serveJSONRPC(c.AddNode("ours-abci", harness.Ours), byABCI)
	imported := serveJSONRPC(c.AddNode("stock-imported", harness.Stock), byGRPC)
	nodes := []*node{c.witness, oursGRPC, oursABCI, imported}

	c.Step("four validators make blocks", func() {
		c.Launch(funding(c.accounts))
		for _, n := range nodes {
			n.awaitJSONRPC()
		}
	})
	c.Step("contracts and transfers run, and conflict under Block-STM on every node", func() {
		c.deploy(oursGRPC)
		c.runUntilConflicts(4, nodes...)
	})
	c.Step("ours gives the stock store's old answers by ABCI", func() { c.compareAnswers(oursABCI) })
	c.Step("a replica of ours gives them too", func() { c.compareReplica(oursGRPC) })
	c.Step("that node is killed, and catches up", func() {
		c.Retire(oursABCI.Node)
		c.runRound(oursGRPC)
		oursABCI.Start()
		c.AwaitVote(oursABCI.Node)
		oursABCI.awaitJSONRPC()
	})
	c.Step("a stock node is imported with its history", func() {
		// CometBFT does not index a block later that it has missed at a stop.
		c.awaitOld(imported)
		c.ImportHistory(imported.Node, importTool)
		imported.awaitJSONRPC()
	})
	c.Step("both run Block-STM again", func() { c.runUntilConflicts(2, oursABCI, imported) })
	c.Step("ours gives the stock store's old answers by gRPC", func() { c.compareAnswers(oursGRPC) })
	c.Step("so does the node that was killed", func() { c.compareAnswers(oursABCI) })
	c.Step("so does the imported node", func() { c.compareAnswers(imported) })
	c.Step("all validators agree on every app hash", func() {
		c.checkVariety()
		c.AgreeFromGenesis(50, 100)
		for _, n := range nodes {
			t.Logf("%s has met conflicts in %d blocks", n.Name, n.conflicts())
			c.CheckStoreKind(n.Node)
		}
	})
}
