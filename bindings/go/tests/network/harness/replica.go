package harness

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"

	cmtconfig "github.com/cometbft/cometbft/config"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
)

// AddReplica returns a node that is started by Serve, and has only the means of queries.
func (net *Network) AddReplica(name string) *Node {
	n := &Node{Process: net.AddProcess(name), Kind: Ours, APIHost: net.FreeAddress(), GRPCHost: net.FreeAddress()}
	n.Config = cmtconfig.DefaultConfig().SetRoot(filepath.Join(net.Dir, name))
	n.Config.LogLevel, n.Config.RPC.ListenAddress = "*:error,memiavl:info", "tcp://"+net.FreeAddress()
	n.RPC = Must(rpchttp.NewWithTimeout(n.Config.RPC.ListenAddress, "/websocket", 30))
	Check(os.MkdirAll(filepath.Join(n.Home(), "config"), 0o700))
	return n
}

// Serve starts "memiavl serve", and does not wait for it.
func (n *Node) Serve(flags ...string) {
	n.WriteConfig()
	n.Spawn(n.daemonPath, append([]string{
		"memiavl", "serve", "--log_no_color", "--home", n.Home(), "--chain-id", chainID, "--memiavl-path", n.memiavlPath,
	}, flags...)...)
}

// Trust returns the flags of a light client that starts from the witness's latest block.
func (c *Chain) Trust() []string {
	header := Must(c.Witness.RPC.Header(c.Ctx, nil)).Header
	return []string{"--trust-rpc", c.Witness.Config.RPC.ListenAddress, "--trust-height", fmt.Sprint(header.Height), "--trust-hash", header.Hash().String()}
}

// Get asks the REST server about a height. The status is 0 if that does not answer.
func (n *Node) Get(path string, height int64) (status int, body string) {
	request := Must(http.NewRequestWithContext(n.Ctx, http.MethodGet, "http://"+n.APIHost+path, nil))
	request.Header.Set(grpctypes.GRPCBlockHeightHeader, fmt.Sprint(height))
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(Must(io.ReadAll(response.Body)))
}

// AwaitAnswers waits until a replica serves a height, which its light client may confirm later than the latest.
func (n *Node) AwaitAnswers(height int64) {
	n.T.Helper()
	n.AwaitHeight(height)
	// It starts last of the three servers.
	n.Await(n.Name+" serves REST", func() bool {
		status, _ := n.Get("/ready", 0)
		return status != 0
	})
	n.Await(fmt.Sprintf("%s serves height %d", n.Name, height), func() bool {
		return n.Query(n.Ctx, "/cosmos.bank.v1beta1.Query/Params", height, &banktypes.QueryParamsRequest{}, &banktypes.QueryParamsResponse{}) == nil
	})
}
