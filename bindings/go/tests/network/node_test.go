package network

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

type storeKind bool

const (
	ours  storeKind = true
	stock storeKind = false

	stateSyncInterval = 20
)

// node is one home directory and, while it runs, its process.
type node struct {
	*network
	name      string
	kind      storeKind
	config    *cmtconfig.Config
	apiHost   string
	peer      string
	validator crypto.Address
	rpc       *rpchttp.HTTP

	process *os.Process
	exited  chan struct{}
	// Valid once exited is closed.
	exitError error
}

func (net *network) addNode(name string, kind storeKind) *node {
	n := &node{network: net, name: name, kind: kind, apiHost: net.freeAddress()}
	n.config = cmtconfig.DefaultConfig().SetRoot(filepath.Join(net.dir, name))
	n.exampled("init", name, "--chain-id", chainID)

	c := n.config
	c.Moniker, c.LogLevel, c.TxIndex.Indexer = name, "*:error,memiavl:info,statesync:info", "null"
	c.RPC.ListenAddress, c.RPC.PprofListenAddress = "tcp://"+net.freeAddress(), ""
	c.P2P.ListenAddress = "tcp://" + net.freeAddress()
	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	c.P2P.FlushThrottleTimeout, c.Consensus.PeerGossipSleepDuration = 5*time.Millisecond, 10*time.Millisecond
	// Timeouts grow with each round, so a slow machine only makes blocks slower.
	c.Consensus.TimeoutPropose, c.Consensus.TimeoutCommit = 600*time.Millisecond, 100*time.Millisecond
	c.Consensus.TimeoutPrevote, c.Consensus.TimeoutPrecommit = 200*time.Millisecond, 200*time.Millisecond

	key := must(p2p.LoadNodeKey(c.NodeKeyFile()))
	n.peer = p2p.IDAddressString(key.ID(), c.P2P.ListenAddress)
	n.validator = privval.LoadFilePV(c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()).GetAddress()
	n.rpc = must(rpchttp.NewWithTimeout(c.RPC.ListenAddress, "/websocket", 30))
	net.nodes = append(net.nodes, n)
	return n
}

func (n *node) home() string { return n.config.RootDir }

func (n *node) dial(others ...*node) {
	var peers []string
	for _, other := range others {
		if other != n {
			peers = append(peers, other.peer)
		}
	}
	n.config.P2P.PersistentPeers = strings.Join(peers, ",")
}

func (n *node) writeConfig() {
	cmtconfig.WriteConfigFile(filepath.Join(n.home(), "config", "config.toml"), n.config)
	settings := fmt.Sprintf(`minimum-gas-prices = "0stake"
pruning = "nothing"
[grpc]
enable = false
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
`, n.apiHost, stateSyncInterval, n.kind == ours)
	check(os.WriteFile(filepath.Join(n.home(), "config", "app.toml"), []byte(settings), 0o600))
}

// exampled runs a command on the node's home, and returns its output.
func (n *node) exampled(arguments ...string) string {
	n.t.Helper()
	return n.run(n.exampledPath, append(arguments, "--home", n.home())...)
}

func (n *node) logPath() string { return filepath.Join(n.dir, n.name+".log") }

func (n *node) start() {
	n.launch()
	n.await(n.name+" answers", func() bool { return n.height() >= 0 })
}

func (n *node) launch(flags ...string) {
	n.writeConfig()
	log := must(os.OpenFile(n.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	defer log.Close()
	command := n.command(n.exampledPath, append([]string{"start", "--log_no_color", "--home", n.home()}, flags...)...)
	command.Stdout, command.Stderr = log, log
	check(command.Start())
	exited := make(chan struct{})
	n.process, n.exited = command.Process, exited
	go func() {
		defer close(exited)
		n.exitError = command.Wait()
	}()
}

func (n *node) hasExited() bool {
	select {
	case <-n.exited:
		return true
	default:
		return false
	}
}

func (n *node) stop(signal syscall.Signal) {
	check(n.process.Signal(signal))
	n.process = nil
	n.await(n.name+" exits", n.hasExited)
}

// height is that of the application's last commit, or -1 if the node does not answer.
func (n *node) height() int64 {
	info, err := n.rpc.ABCIInfo(n.ctx)
	if err != nil {
		return -1
	}
	return info.Response.LastBlockHeight
}

func (n *node) awaitHeight(height int64) {
	n.t.Helper()
	n.await(fmt.Sprintf("%s reaches height %d", n.name, height), func() bool { return n.height() >= height })
}

func (n *node) logTail() string {
	log, _ := os.ReadFile(n.logPath())
	lines := bytes.Split(log, []byte("\n"))
	return string(bytes.Join(lines[max(0, len(lines)-40):], []byte("\n")))
}

func (net *network) command(path string, arguments ...string) *exec.Cmd {
	command := exec.CommandContext(net.ctx, path, arguments...)
	command.SysProcAttr = childAttributes
	// The SDK's keyring would otherwise look for a session bus, and may start one.
	command.Env = append(os.Environ(), "DBUS_SESSION_BUS_ADDRESS=disabled:")
	return command
}
