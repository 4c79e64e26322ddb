// Package harness runs the nodes of a Cosmos SDK chain as processes on loopback, some on memiavl
// and some on the stock store.
package harness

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

// Network owns a test's nodes, and ends them with the test.
type Network struct {
	T     *testing.T
	Ctx   context.Context
	Dir   string
	Nodes []*Node
	// Flags go to every node that starts from now on.
	Flags []string

	processes   []*Process
	daemonPath  string
	memiavlPath string
	nextPort    int
}

// Binary returns the path in an environment variable, and skips the test if there is none.
func Binary(t *testing.T, variable string) string {
	path := os.Getenv(variable)
	if path == "" {
		t.Skipf("%s names no binary; run this test with make", variable)
	}
	return path
}

// NewNetwork takes the chain's binary from DAEMON, and the memiavl command from MEMIAVL.
func NewNetwork(t *testing.T) *Network {
	net := &Network{T: t, daemonPath: Binary(t, "DAEMON"), memiavlPath: Binary(t, "MEMIAVL")}
	net.Dir, net.nextPort = t.TempDir(), 15000+rand.N(15000)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	t.Cleanup(stop)
	if deadline, ok := t.Deadline(); ok {
		// Go's own timeout would skip the cleanup.
		ctx, stop = context.WithDeadline(ctx, deadline.Add(-30*time.Second))
		t.Cleanup(stop)
	}
	net.Ctx = ctx
	t.Cleanup(func() {
		stop()
		for _, n := range net.processes {
			if n.exited != nil {
				<-n.exited
			}
			if t.Failed() {
				t.Logf("the log of %s ends:\n%s", n.Name, n.logTail())
			}
		}
	})
	return net
}

// FreeAddress picks below the ports of outgoing connections, which could take a stopped node's.
func (net *Network) FreeAddress() string {
	for ; net.nextPort < 32768; net.nextPort++ {
		if listener, err := stdnet.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", net.nextPort)); err == nil {
			defer listener.Close()
			net.nextPort++
			return listener.Addr().String()
		}
	}
	panic("no loopback port is free")
}

// Await polls until the condition holds, and fails at once if a process has died.
func (net *Network) Await(what string, holds func() bool) {
	net.T.Helper()
	ctx, cancel := context.WithTimeout(net.Ctx, patience)
	defer cancel()
	for poll := time.Tick(100 * time.Millisecond); !holds(); <-poll {
		if ctx.Err() != nil {
			net.T.Fatalf("gave up waiting until %s: %v", what, ctx.Err())
		}
		for _, n := range net.processes {
			if n.process != nil && n.hasExited() {
				net.T.Fatalf("%s died while waiting until %s", n.Name, what)
			}
		}
	}
}

// Run returns the standard output of a command that must succeed.
func (net *Network) Run(path string, arguments ...string) string {
	net.T.Helper()
	var stderr strings.Builder
	command := net.Command(path, arguments...)
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		net.T.Fatalf("%s %s: %v\n%s%s", filepath.Base(path), strings.Join(arguments, " "), err, stdout, &stderr)
	}
	return string(stdout)
}

// Report has the fields of the memiavl command's JSON that the test reads.
type Report struct {
	OK        bool   `json:"ok"`
	Version   int64  `json:"version"`
	AppHash   string `json:"app_hash"`
	Snapshots []struct {
		Kind string `json:"kind"`
	} `json:"snapshots"`
}

func (net *Network) Memiavl(arguments ...string) (parsed Report) {
	net.T.Helper()
	Check(json.Unmarshal([]byte(net.Run(net.memiavlPath, append(arguments, "--json")...)), &parsed))
	return parsed
}

func Check(err error) {
	if err != nil {
		panic(err)
	}
}

func Must[T any](value T, err error) T {
	Check(err)
	return value
}
