//go:build go1.25

package memiavlsdk

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"cosmossdk.io/core/address"
	"cosmossdk.io/depinject"
	"cosmossdk.io/log"
	storetypes "cosmossdk.io/store/types"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/codec"
	addresscodec "github.com/cosmos/cosmos-sdk/codec/address"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/testutil/configurator"
	sdk "github.com/cosmos/cosmos-sdk/types"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"memiavl/bindings/go/memiavlsdk/internal/node"
	"memiavl/bindings/go/memiavlsdk/multistore"
)

const (
	statusRoute = "/cosmos.base.node.v1beta1.Service/Status"
	configRoute = "/cosmos.base.node.v1beta1.Service/Config"
)

// clock is a module's query service. Status tells the time that it sees.
type clock struct{ app *baseapp.BaseApp }

func (clock) Status(ctx context.Context, _ *nodeservice.StatusRequest) (*nodeservice.StatusResponse, error) {
	seen := sdk.UnwrapSDKContext(ctx).BlockTime()
	return &nodeservice.StatusResponse{Timestamp: &seen}, nil
}

// Config asks Status at a time of its own choice, as a contract does within a trace.
func (c clock) Config(ctx context.Context, _ *nodeservice.ConfigRequest) (*nodeservice.ConfigResponse, error) {
	seen := timeSeenBy(c.app, sdk.UnwrapSDKContext(ctx).WithBlockTime(timeOf(77)))
	return &nodeservice.ConfigResponse{MinimumGasPrice: seen.String()}, nil
}

func timeSeenBy(app *baseapp.BaseApp, ctx sdk.Context) time.Time {
	answer, err := app.GRPCQueryRouter().Route(statusRoute)(ctx, &abci.RequestQuery{})
	var status nodeservice.StatusResponse
	if err := errors.Join(err, status.Unmarshal(answer.GetValue())); err != nil {
		panic(err)
	}
	return *status.Timestamp
}

func timeByABCI(t *testing.T, app *baseapp.BaseApp, height int64) time.Time {
	var status nodeservice.StatusResponse
	require.NoError(t, status.Unmarshal(queryByABCI(t, app, statusRoute, height)))
	return *status.Timestamp
}

func queryByABCI(t *testing.T, app *baseapp.BaseApp, route string, height int64) []byte {
	answer, err := app.Query(t.Context(), &abci.RequestQuery{Path: route, Height: height})
	require.NoError(t, err)
	require.Empty(t, answer.Log)
	return answer.Value
}

func timeByGRPC(t *testing.T, app *baseapp.BaseApp, height int64) time.Time {
	encoding := codec.NewProtoCodec(codectypes.NewInterfaceRegistry()).GRPCCodec()
	server := grpc.NewServer(grpc.ForceServerCodec(encoding))
	app.RegisterGRPCServer(server)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go server.Serve(listener)
	defer server.Stop()
	connection, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	defer connection.Close()
	ctx := metadata.AppendToOutgoingContext(t.Context(), grpctypes.GRPCBlockHeightHeader, fmt.Sprint(height))
	status, err := nodeservice.NewServiceClient(connection).Status(ctx, &nodeservice.StatusRequest{}, grpc.ForceCodec(encoding))
	require.NoError(t, err)
	return *status.Timestamp
}

type appMaker func(*testing.T, log.Logger, dbm.DB, func(*baseapp.BaseApp)) *baseapp.BaseApp

func wiredByHand(t *testing.T, logger log.Logger, db dbm.DB, option func(*baseapp.BaseApp)) *baseapp.BaseApp {
	app := baseapp.NewBaseApp("test", logger, db, nil, option)
	app.SetInterfaceRegistry(codectypes.NewInterfaceRegistry())
	nodeservice.RegisterServiceServer(app.GRPCQueryRouter(), clock{app})
	return setUp(t, app)
}

// Its builder replaces baseapp's router after the options have run.
func wiredByDepinject(t *testing.T, logger log.Logger, db dbm.DB, option func(*baseapp.BaseApp)) *baseapp.BaseApp {
	var builder *runtime.AppBuilder
	var router *baseapp.GRPCQueryRouter
	addresses := addresscodec.NewBech32Codec("test")
	require.NoError(t, depinject.Inject(depinject.Configs(configurator.NewAppConfig(), depinject.Supply(
		logger,
		func() address.Codec { return addresses },
		func() runtime.ValidatorAddressCodec { return addresses },
		func() runtime.ConsensusAddressCodec { return addresses },
	)), &builder, &router))
	app := build(builder, db, option).BaseApp
	nodeservice.RegisterServiceServer(router, clock{app})
	return setUp(t, app)
}

func TestQueryHasTheTimeOfItsHeightAsOnTheStockStore(t *testing.T) {
	for name, makeApp := range map[string]appMaker{"by hand": wiredByHand, "depinject": wiredByDepinject} {
		for _, appTOML := range []string{ConfigTemplate, enabled + "recent-versions = 0"} {
			t.Run(name, func(t *testing.T) {
				var logged strings.Builder
				db, options := dbm.NewMemDB(), appOptions(t, t.TempDir(), appTOML)
				app := makeApp(t, log.NewLogger(&logged), db, Option(db, options))
				runChain(t, app, 1, 5)
				require.NoError(t, app.Close())
				app = makeApp(t, log.NewLogger(&logged), db, Option(db, options))
				require.NoError(t, app.LoadLatestVersion())
				runBlocks(t, app, 6, 7)
				for height := int64(1); height <= 7; height++ {
					require.Equal(t, timeOf(height), timeByABCI(t, app, height))
					require.Equal(t, timeOf(height), timeByGRPC(t, app, height))
				}
				require.Equal(t, timeOf(7), timeByABCI(t, app, 0))
				require.Contains(t, string(queryByABCI(t, app, configRoute, 2)), timeOf(77).String())
				require.NotContains(t, logged.String(), "latest block's time")
			})
		}
	}
}

func TestQueryWithinABlockKeepsThatBlocksTime(t *testing.T) {
	db := dbm.NewMemDB()
	app := wiredByHand(t, log.NewNopLogger(), db, Option(db, appOptions(t, t.TempDir(), enabled)))
	var seen []time.Time
	app.SetBeginBlocker(func(ctx sdk.Context) (sdk.BeginBlock, error) {
		seen = append(seen, timeSeenBy(app, ctx), timeSeenBy(app, ctx.WithBlockHeight(1)), timeSeenBy(app, ctx.WithIsCheckTx(true)))
		return sdk.BeginBlock{}, nil
	})
	runChain(t, app, 1, 3)
	require.Equal(t, []time.Time{timeOf(3), timeOf(3), timeOf(3)}, seen[6:])
}

func TestRollbackReplacesATimeAndTheImportKeepsIt(t *testing.T) {
	db, home := dbm.NewMemDB(), t.TempDir()
	start := func(appTOML string) *baseapp.BaseApp {
		return wiredByHand(t, log.NewNopLogger(), db, Option(db, appOptions(t, home, appTOML)))
	}
	runChain(t, start(ConfigTemplate), 1, 5)
	app := start(enabled)
	require.NoError(t, app.LoadLatestVersion())
	require.NoError(t, app.CommitMultiStore().RollbackToVersion(4))
	_, err := app.FinalizeBlock(&abci.RequestFinalizeBlock{Height: 5, Time: timeOf(50)})
	require.NoError(t, err)
	_, err = app.Commit()
	require.NoError(t, err)
	runBlocks(t, app, 6, 6)
	for height, expected := range map[int64]int64{1: 1, 3: 3, 4: 4, 5: 50} {
		require.Equal(t, timeOf(expected), timeByABCI(t, app, height))
	}
}

// headers is CometBFT's service on a node that has pruned its first block.
type headers struct {
	cmtservice.UnimplementedServiceServer
	asked int
}

func (h *headers) GetBlockByHeight(_ context.Context, request *cmtservice.GetBlockByHeightRequest) (*cmtservice.GetBlockByHeightResponse, error) {
	if h.asked++; request.Height == 1 {
		return nil, errors.New("height 1 is not available")
	}
	return &cmtservice.GetBlockByHeightResponse{SdkBlock: &cmtservice.Block{Header: cmtservice.Header{Time: timeOf(request.Height)}}}, nil
}

func TestHeightWithoutATimeGetsItFromCometBFT(t *testing.T) {
	const last = node.CachedHeaders + 4
	var logged strings.Builder
	home, db := t.TempDir(), dbm.NewMemDB()
	// Used alone, the store hears of no times, as in earlier releases.
	alone := multistore.New(multistore.Config{Dir: node.DatabaseIn(home), Settings: values{"sync": "manual"}, Logger: log.NewLogger(&logged)})
	alone.MountStoreWithDB(bank, storetypes.StoreTypeIAVL, nil)
	require.NoError(t, alone.LoadLatestVersion())
	require.Contains(t, logged.String(), "the store was not set by memiavlsdk.Option")
	for range last {
		alone.Commit()
	}
	require.NoError(t, alone.Close())

	var app *baseapp.BaseApp
	for _, server := range []string{"grpc", "api", "neither"} {
		if logged.Reset(); app != nil {
			require.NoError(t, app.Close())
		}
		options := appOptions(t, home, fmt.Sprintf("cpu-profile = ''\n[%s]\nenable = true\n%s", server, enabled))
		app = wiredByHand(t, log.NewLogger(&logged), db, Option(db, options))
		require.NoError(t, app.LoadLatestVersion())
		require.Equal(t, server == "neither", strings.Contains(logged.String(), "old heights were stored without their block times"))
	}
	logged.Reset()
	require.Equal(t, timeOf(9), timeSeenBy(app, app.NewContextLegacy(true, cmtproto.Header{Height: last, Time: timeOf(9)})))
	runBlocks(t, app, last+1, last+2)
	require.Zero(t, timeByABCI(t, app, 2))
	require.Contains(t, logged.String(), "only while [grpc] or [api] is enabled")

	service := &headers{}
	cmtservice.RegisterServiceServer(app.GRPCQueryRouter(), service)
	require.Zero(t, timeByABCI(t, app, 1))
	require.Equal(t, 1, strings.Count(logged.String(), "stored without its block time"))
	for height := int64(2); height <= last+1; height++ {
		require.Equal(t, timeOf(height), timeByABCI(t, app, height))
	}
	require.Equal(t, timeOf(last), timeByGRPC(t, app, last))
	require.Equal(t, last, service.asked, "neither a stored time nor a cached one is asked for")
	require.Equal(t, timeOf(2), timeByGRPC(t, app, 2))
	require.Equal(t, last+1, service.asked, "the cache is full")
}

func TestNodeWarnsIfItsServicesComeAfterTheLoad(t *testing.T) {
	var logged strings.Builder
	db := dbm.NewMemDB()
	app := setUp(t, baseapp.NewBaseApp("test", log.NewLogger(&logged), db, nil, Option(db, appOptions(t, t.TempDir(), enabled))))
	app.SetInterfaceRegistry(codectypes.NewInterfaceRegistry())
	require.NoError(t, app.LoadLatestVersion())
	require.Contains(t, logged.String(), "will see the latest block's time")
	require.Contains(t, logged.String(), "before it registers its query services")
}
