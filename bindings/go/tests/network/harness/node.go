package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

type StoreKind bool

const (
	Ours  StoreKind = true
	Stock StoreKind = false

	StateSyncInterval = 20
)

// Node is one home directory and, while it runs, its process.
type Node struct {
	*Process
	Kind    StoreKind
	Config  *cmtconfig.Config
	APIHost string
	RPC     *rpchttp.HTTP
	// GRPCHost turns the gRPC server on, from the next start.
	GRPCHost string
	// Sections are added to app.toml after the keys of [memiavl], from the next start.
	Sections string

	peer      string
	validator crypto.Address
}

func (net *Network) AddNode(name string, kind StoreKind) *Node {
	n := &Node{Process: net.AddProcess(name), Kind: kind, APIHost: net.FreeAddress()}
	n.Config = cmtconfig.DefaultConfig().SetRoot(filepath.Join(net.Dir, name))
	n.Daemon("init", name, "--chain-id", chainID)

	c := n.Config
	c.Moniker, c.LogLevel, c.TxIndex.Indexer = name, "*:error,memiavl:info,statesync:info", "null"
	c.RPC.ListenAddress, c.RPC.PprofListenAddress = "tcp://"+net.FreeAddress(), ""
	c.P2P.ListenAddress = "tcp://" + net.FreeAddress()
	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	c.P2P.FlushThrottleTimeout, c.Consensus.PeerGossipSleepDuration = 5*time.Millisecond, 10*time.Millisecond
	// Timeouts grow with each round, so a slow machine only makes blocks slower.
	c.Consensus.TimeoutPropose, c.Consensus.TimeoutCommit = 600*time.Millisecond, 100*time.Millisecond
	c.Consensus.TimeoutPrevote, c.Consensus.TimeoutPrecommit = 200*time.Millisecond, 200*time.Millisecond

	key := Must(p2p.LoadNodeKey(c.NodeKeyFile()))
	n.peer = p2p.IDAddressString(key.ID(), c.P2P.ListenAddress)
	n.validator = privval.LoadFilePV(c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()).GetAddress()
	n.RPC = Must(rpchttp.NewWithTimeout(c.RPC.ListenAddress, "/websocket", 30))
	net.Nodes = append(net.Nodes, n)
	return n
}

func (n *Node) Home() string { return n.Config.RootDir }

func (n *Node) Dial(others ...*Node) {
	var peers []string
	for _, other := range others {
		if other != n {
			peers = append(peers, other.peer)
		}
	}
	n.Config.P2P.PersistentPeers = strings.Join(peers, ",")
}

func (n *Node) WriteConfig() {
	cmtconfig.WriteConfigFile(filepath.Join(n.Home(), "config", "config.toml"), n.Config)
	settings := fmt.Sprintf(`minimum-gas-prices = "0stake"
pruning = "nothing"
[grpc]
enable = %t
address = %q
[grpc-web]
enable = false
[api]
enable = true
address = "tcp://%s"
[telemetry]
enabled = true
metrics-sink = "mem"
prometheus-retention-time = 3600
[state-sync]
snapshot-interval = %d
snapshot-keep-recent = 0
[memiavl]
enable = %t
full-interval = 40
incremental-interval = 7
%s`, n.GRPCHost != "", n.GRPCHost, n.APIHost, StateSyncInterval, n.Kind == Ours, n.Sections)
	Check(os.WriteFile(filepath.Join(n.Home(), "config", "app.toml"), []byte(settings), 0o600))
}

// Daemon runs a command on the node's home, and returns its output.
func (n *Node) Daemon(arguments ...string) string {
	n.T.Helper()
	return n.Run(n.daemonPath, append(arguments, "--home", n.Home())...)
}

// Database is where the node keeps its state if it runs memiavl.
func (n *Node) Database() string { return filepath.Join(n.Home(), "data", "memiavl.db") }

func (n *Node) Start() {
	n.Launch(n.Flags...)
	n.Await(n.Name+" answers", func() bool { return n.Height() >= 0 })
}

func (n *Node) Launch(flags ...string) {
	n.WriteConfig()
	n.Spawn(n.daemonPath, append([]string{"start", "--log_no_color", "--home", n.Home()}, flags...)...)
}

// Height is that of the application's last commit, or -1 if the node does not answer.
func (n *Node) Height() int64 {
	info, err := n.RPC.ABCIInfo(n.Ctx)
	if err != nil {
		return -1
	}
	return info.Response.LastBlockHeight
}

func (n *Node) AwaitHeight(height int64) {
	n.T.Helper()
	n.Await(fmt.Sprintf("%s reaches height %d", n.Name, height), func() bool { return n.Height() >= height })
}
