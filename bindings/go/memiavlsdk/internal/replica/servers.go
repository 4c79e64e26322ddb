package replica

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servergrpc "github.com/cosmos/cosmos-sdk/server/grpc"
	"github.com/cosmos/cosmos-sdk/telemetry"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"memiavl/bindings/go/memiavlsdk/internal/node"
)

// startServers does what the SDK's start command does after it has started CometBFT.
func (r *replica) startServers(ctx context.Context, group *errgroup.Group) error {
	config, err := serverconfig.GetConfig(r.config.Viper)
	if err != nil {
		return err
	}
	config.GRPC.Enable = true
	metrics, err := telemetry.New(config.Telemetry)
	if err != nil {
		return err
	}
	rpcListener, err := rpcserver.Listen(r.config.Config.RPC.ListenAddress, r.config.Config.RPC.MaxOpenConnections)
	if err != nil {
		return fmt.Errorf("--rpc.laddr: %w", err)
	}
	context.AfterFunc(ctx, func() { rpcListener.Close() })
	// The SDK's services for blocks and transactions ask CometBFT, and so get our refusal.
	ownRPC, err := rpchttp.New(rpcListener.Addr().Network()+"://"+rpcListener.Addr().String(), "/websocket")
	if err != nil {
		return err
	}
	clientCtx := r.client.WithClient(ownRPC).WithChainID(r.trust.ChainID).WithHomeDir(r.home)
	r.app.RegisterTxService(clientCtx)
	r.app.RegisterTendermintService(clientCtx)
	r.app.RegisterNodeService(clientCtx, config)
	if err := node.InterceptQueries(r.app.base.GRPCQueryRouter(), r.app.adjust); err != nil {
		return fmt.Errorf("cannot give queries their block times: %w", err)
	}
	group.Go(func() error { return unlessDone(ctx, r.serveRPC(rpcListener)) })

	grpcServer, clientCtx, err := r.startGRPC(ctx, group, clientCtx, config.GRPC)
	if err != nil {
		return err
	}
	rest := api.New(clientCtx, r.config.Logger.With("module", "api-server"), grpcServer)
	rest.Router.Handle("/ready", http.HandlerFunc(r.gauge.answerReadiness))
	r.app.RegisterAPIRoutes(rest, config.API)
	if config.Telemetry.Enabled {
		rest.SetTelemetry(metrics)
		group.Go(func() error { return r.gauge.report(ctx) })
	}
	group.Go(func() error { return rest.Start(ctx, config) })
	r.logger.Info("serving", "height", r.gauge.read().Height, "grpc", config.GRPC.Address, "api", config.API.Address, "rpc", rpcListener.Addr().String())
	return nil
}

// startGRPC also returns the context by which REST reaches that server.
func (r *replica) startGRPC(ctx context.Context, group *errgroup.Group, clientCtx client.Context, config serverconfig.GRPCConfig,
) (*grpc.Server, client.Context, error) {
	listener, err := net.Listen("tcp", config.Address)
	if err != nil {
		return nil, clientCtx, fmt.Errorf("--grpc.address: %w", err)
	}
	// The server has the limits of app.toml.
	connection, err := grpc.NewClient("passthrough:///"+listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(), grpc.WithDefaultCallOptions(
			grpc.ForceCodec(codec.NewProtoCodec(clientCtx.InterfaceRegistry).GRPCCodec()),
			grpc.MaxCallRecvMsgSize(serverconfig.DefaultGRPCMaxSendMsgSize)))
	if err != nil {
		return nil, clientCtx, err
	}
	clientCtx = clientCtx.WithGRPCClient(connection)
	server, err := servergrpc.NewGRPCServer(clientCtx, r.app.Application, config)
	if err != nil {
		return nil, clientCtx, err
	}
	group.Go(func() error { return unlessDone(ctx, server.Serve(listener)) })
	group.Go(func() error {
		<-ctx.Done()
		// A client may keep a stream open for ever.
		defer time.AfterFunc(stopTimeout, server.Stop).Stop()
		server.GracefulStop()
		return connection.Close()
	})
	return server, clientCtx, nil
}

// unlessDone drops the error of a server that was told to stop.
func unlessDone(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}
