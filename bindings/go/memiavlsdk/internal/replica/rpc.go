package replica

import (
	"net"
	"net/http"

	abci "github.com/cometbft/cometbft/abci/types"
	cmtbytes "github.com/cometbft/cometbft/libs/bytes"
	"github.com/cometbft/cometbft/rpc/core"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	serverlog "github.com/cosmos/cosmos-sdk/server/log"
)

// serveRPC answers the methods of CometBFT's RPC that go to the application, and refuses the others.
func (r *replica) serveRPC(listener net.Listener) error {
	routes := new(core.Environment).GetRoutes()
	for name := range routes {
		routes[name] = rpcserver.NewRPCFunc(func(*rpctypes.Context) (*struct{}, error) { return nil, errNeedsNode }, "")
	}
	routes["health"] = rpcserver.NewRPCFunc(func(*rpctypes.Context) (*coretypes.ResultHealth, error) { return &coretypes.ResultHealth{}, nil }, "")
	routes["abci_info"] = rpcserver.NewRPCFunc(r.app.abciInfo, "")
	routes["abci_query"] = rpcserver.NewRPCFunc(r.app.abciQuery, "path,data,height,prove")

	mux, logger := http.NewServeMux(), serverlog.CometLoggerWrapper{Logger: r.config.Logger.With("module", "rpc-server")}
	rpcserver.RegisterRPCFuncs(mux, routes, logger)
	config, given := rpcserver.DefaultConfig(), r.config.Config.RPC
	config.MaxBodyBytes, config.MaxHeaderBytes, config.MaxRequestBatchSize = given.MaxBodyBytes, given.MaxHeaderBytes, given.MaxRequestBatchSize
	return rpcserver.Serve(listener, mux, logger, config)
}

func (a *application) abciInfo(*rpctypes.Context) (*coretypes.ResultABCIInfo, error) {
	info, err := a.Info(&abci.RequestInfo{})
	if err != nil {
		return nil, err
	}
	return &coretypes.ResultABCIInfo{Response: *info}, nil
}

func (a *application) abciQuery(ctx *rpctypes.Context, path string, data cmtbytes.HexBytes, height int64, prove bool) (*coretypes.ResultABCIQuery, error) {
	answer, err := a.Query(ctx.Context(), &abci.RequestQuery{Path: path, Data: data, Height: height, Prove: prove})
	if err != nil {
		return nil, err
	}
	return &coretypes.ResultABCIQuery{Response: *answer}, nil
}
