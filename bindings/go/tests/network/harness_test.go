package network

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	stdnet "net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	chainID = "mixed"
	// Far more than any step takes, even on a busy machine.
	patience = 5 * time.Minute
)

type network struct {
	t            *testing.T
	ctx          context.Context
	dir          string
	exampledPath string
	memiavlPath  string
	nodes        []*node
	nextPort     int
}

func newNetwork(t *testing.T) *network {
	net := &network{t: t, exampledPath: os.Getenv("EXAMPLED"), memiavlPath: os.Getenv("MEMIAVL")}
	if net.exampledPath == "" || net.memiavlPath == "" {
		t.Skip("EXAMPLED and MEMIAVL name no binaries; run scripts/test-network.sh")
	}
	net.dir, net.nextPort = t.TempDir(), 15000+rand.N(15000)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	t.Cleanup(stop)
	if deadline, ok := t.Deadline(); ok {
		// Go's own timeout would skip the cleanup.
		ctx, stop = context.WithDeadline(ctx, deadline.Add(-30*time.Second))
		t.Cleanup(stop)
	}
	net.ctx = ctx
	t.Cleanup(func() {
		stop()
		for _, n := range net.nodes {
			if n.exited != nil {
				<-n.exited
			}
			if t.Failed() {
				t.Logf("the log of %s ends:\n%s", n.name, n.logTail())
			}
		}
	})
	return net
}

// freeAddress picks below the ports of outgoing connections, which could take a stopped node's.
func (net *network) freeAddress() string {
	for ; net.nextPort < 32768; net.nextPort++ {
		if listener, err := stdnet.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", net.nextPort)); err == nil {
			defer listener.Close()
			net.nextPort++
			return listener.Addr().String()
		}
	}
	panic("no loopback port is free")
}

// await polls until the condition holds, and fails at once if a node has died.
func (net *network) await(what string, holds func() bool) {
	net.t.Helper()
	ctx, cancel := context.WithTimeout(net.ctx, patience)
	defer cancel()
	for poll := time.Tick(100 * time.Millisecond); !holds(); <-poll {
		if ctx.Err() != nil {
			net.t.Fatalf("gave up waiting until %s: %v", what, ctx.Err())
		}
		for _, n := range net.nodes {
			if n.process != nil && n.hasExited() {
				net.t.Fatalf("%s died while waiting until %s", n.name, what)
			}
		}
	}
}

// run returns the standard output of a command that must succeed.
func (net *network) run(path string, arguments ...string) string {
	net.t.Helper()
	var stderr strings.Builder
	command := net.command(path, arguments...)
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		net.t.Fatalf("%s %s: %v\n%s%s", filepath.Base(path), strings.Join(arguments, " "), err, stdout, &stderr)
	}
	return string(stdout)
}

// report has the fields of the memiavl command's JSON that the test reads.
type report struct {
	OK        bool   `json:"ok"`
	Version   int64  `json:"version"`
	AppHash   string `json:"app_hash"`
	Snapshots []struct {
		Kind string `json:"kind"`
	} `json:"snapshots"`
}

func (net *network) memiavl(arguments ...string) (parsed report) {
	net.t.Helper()
	check(json.Unmarshal([]byte(net.run(net.memiavlPath, append(arguments, "--json")...)), &parsed))
	return parsed
}

// writeGenesis makes the nodes validators of equal power, with the SDK's own commands.
func (net *network) writeGenesis(validators []*node, accounts []string) {
	first, gentxs := validators[0], filepath.Join(net.dir, "gentxs")
	check(os.Mkdir(gentxs, 0o700))
	for _, n := range validators {
		n.exampled("keys", "add", "operator", "--keyring-backend", "test")
		operator := strings.TrimSpace(n.exampled("keys", "show", "operator", "--address", "--keyring-backend", "test"))
		n.exampled("genesis", "add-genesis-account", operator, "1000000000stake")
		n.exampled("genesis", "gentx", "operator", "1000000000stake", "--chain-id", chainID, "--ip", "127.0.0.1",
			"--keyring-backend", "test", "--output-document", filepath.Join(gentxs, n.name+".json"))
		if n != first {
			accounts = append(accounts, operator)
		}
	}
	for _, account := range accounts {
		first.exampled("genesis", "add-genesis-account", account, "1000000000stake")
	}
	first.exampled("genesis", "collect-gentxs", "--gentx-dir", gentxs)

	// A short history makes the staking module delete a key in every block.
	genesis := string(must(os.ReadFile(first.config.GenesisFile())))
	before, after, found := strings.Cut(genesis, `"historical_entries": 10000`)
	if !found {
		net.t.Fatalf("the genesis has no historical_entries to shorten:\n%s", genesis)
	}
	for _, n := range validators {
		check(os.WriteFile(n.config.GenesisFile(), []byte(before+`"historical_entries": 15`+after), 0o600))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
