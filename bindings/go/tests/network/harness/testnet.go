package harness

import (
	"path/filepath"
	"syscall"
)

// CopyConsensusData gives the node the genesis, the blocks and CometBFT's state of a stopped node.
func (n *Node) CopyConsensusData(stopped *Node) {
	n.Run("cp", stopped.Config.GenesisFile(), n.Config.GenesisFile())
	for _, name := range []string{"blockstore.db", "state.db"} {
		n.Run("cp", "-R", filepath.Join(stopped.Config.DBDir(), name), n.Config.DBDir())
	}
}

// BecomeTestnet runs the SDK's in-place-testnet up to a height, and leaves the node stopped.
func (n *Node) BecomeTestnet(chainID, operator string, height int64) {
	n.T.Helper()
	n.WriteConfig()
	n.Spawn(n.daemonPath, "in-place-testnet", chainID, operator, "--skip-confirmation", "--home", n.Home())
	n.AwaitHeight(height)
	n.Stop(syscall.SIGTERM)
}
