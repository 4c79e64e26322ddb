package main

import (
	"context"
	"os"
	"sync"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

// replica is a process of "memiavl serve".
type replica struct {
	*process
	rpc *rpchttp.HTTP
	// For each height, the time of the first answer from it or from a later one.
	answered sync.Map
}

func (f *fleet) startReplica(url string, flags ...any) *replica {
	config := cmtconfig.DefaultConfig()
	config.LogLevel, config.RPC.ListenAddress = quietLog, "tcp://"+freeAddress()
	home := must(os.MkdirTemp(f.scratch, "replica-"))
	writeHome(home, config, "")
	command := f.command(f.nodePath, append([]any{
		"memiavl", "serve", "--home", home, "--chain-id", chainID, "--from", url, "--memiavl-path", f.memiavlPath,
		"--grpc.address", freeAddress(), "--api.address", "tcp://" + freeAddress(),
	}, flags...)...)
	command.Stdout = f.progress
	return &replica{process: start(command), rpc: must(rpchttp.New(config.RPC.ListenAddress, "/websocket"))}
}

// height is that of the answer to a query, or 0 if there is none.
func (r *replica) height(ctx context.Context) int64 {
	answer, err := r.rpc.ABCIQuery(ctx, "/cosmos.bank.v1beta1.Query/Params", nil)
	if err != nil || !answer.Response.IsOK() {
		return 0
	}
	return answer.Response.Height
}

func (r *replica) keepAsking(ctx context.Context) {
	for seen := int64(0); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		for height := r.height(ctx); seen < height; seen++ {
			r.answered.Store(seen+1, time.Now())
		}
	}
}
