package harness

import (
	"os"
	"syscall"
	"time"
)

// StateSync starts a node whose only peer is source, and waits until it follows the chain.
func (c *Chain) StateSync(name string, kind StoreKind, source *Node) *Node {
	n := c.AddNode(name, kind)
	Check(os.WriteFile(n.Config.GenesisFile(), Must(os.ReadFile(source.Config.GenesisFile())), 0o600))
	n.Dial(source)
	trusted := int64(StateSyncInterval)
	sync := n.Config.StateSync
	sync.Enable, sync.DiscoveryTime, sync.TempDir = true, 5*time.Second, c.Dir
	sync.RPCServers = []string{source.Config.RPC.ListenAddress, c.Witness.Config.RPC.ListenAddress}
	sync.TrustHeight, sync.TrustHash = trusted, Must(c.Witness.RPC.Header(c.Ctx, &trusted)).Header.Hash().String()
	// It gets blocks later than the validators, and must not wait as long as they do.
	n.Config.Consensus.TimeoutCommit = time.Millisecond
	n.Start()

	first := int64(0)
	c.Await(name+" has blocks", func() bool {
		if status, err := n.RPC.Status(c.Ctx); err == nil {
			first = status.SyncInfo.EarliestBlockHeight
		}
		return first > 0
	})
	if first == 1 || first%StateSyncInterval != 1 {
		c.T.Fatalf("the blocks of %s start at %d, which follows no snapshot", name, first)
	}
	c.Agree(n, first, c.Witness.Height()+5)
	return n
}

// Retire kills a node, and checks the state that it leaves.
func (c *Chain) Retire(n *Node) {
	n.Stop(syscall.SIGKILL)
	c.CheckStoreKind(n)
}
