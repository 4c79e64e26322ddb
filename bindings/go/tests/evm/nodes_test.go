package evm

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/ethereum/go-ethereum/rpc"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/evm/app"
	"memiavl/bindings/go/tests/network/harness"
)

// route is how a node's JSON-RPC server reaches the application. Baseapp builds the context of a
// query separately for each.
type route bool

const (
	byGRPC route = true
	byABCI route = false
)

// node is a validator that serves JSON-RPC.
type node struct {
	*harness.Node
	client *rpc.Client
}

func serveJSONRPC(n *harness.Node, via route) *node {
	host := n.FreeAddress()
	n.Sections = fmt.Sprintf(`[mempool]
max-txs = 0
[evm]
geth-metrics-address = %q
[json-rpc]
enable = true
api = "eth,debug"
address = %q
ws-address = %q
evm-timeout = "5m"
http-timeout = "5m"
`, n.FreeAddress(), host, n.FreeAddress())
	if via == byGRPC {
		n.GRPCHost = n.FreeAddress()
	}
	n.Config.Mempool.Type = "app"
	// A trace finds its transaction in the index.
	n.Config.TxIndex.Indexer = "kv"
	n.Config.LogLevel += "," + app.BlockSTMModule + ":info"
	client := harness.Must(rpc.DialHTTP("http://" + host))
	n.T.Cleanup(client.Close)
	return &node{n, client}
}

// call makes a request that must succeed.
func (n *node) call(result any, method string, params ...any) {
	n.T.Helper()
	require.NoError(n.T, n.client.CallContext(n.Ctx, result, method, params...), "%s%v on %s", method, params, n.Name)
}

func (n *node) awaitJSONRPC() {
	n.T.Helper()
	n.Await(n.Name+" serves JSON-RPC", func() bool {
		err := n.client.CallContext(n.Ctx, nil, "eth_chainId")
		return !errors.Is(err, syscall.ECONNREFUSED)
	})
	n.call(nil, "eth_blockNumber")
}

// conflicts counts the blocks, over all starts, in which Block-STM has repeated a transaction.
func (n *node) conflicts() int { return strings.Count(n.Log(), app.ConflictMessage) }
