//go:build go1.25

package memiavlsdk

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cosmossdk.io/log"
	storetypes "cosmossdk.io/store/types"
	rpcclient "github.com/cometbft/cometbft/rpc/client"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	moduletestutil "github.com/cosmos/cosmos-sdk/types/module/testutil"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/headers/signed"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

var servedEncoding = moduletestutil.MakeTestEncodingConfig()

// servedApp has one query, Status. It gives the block's time, and the value of "key" as its app hash.
type servedApp struct {
	*baseapp.BaseApp
	clock
}

func (servedApp) RegisterAPIRoutes(*api.Server, serverconfig.APIConfig) {}
func (servedApp) RegisterTxService(client.Context)                      {}
func (servedApp) RegisterTendermintService(client.Context)              {}
func (a servedApp) RegisterNodeService(client.Context, serverconfig.Config) {
	nodeservice.RegisterServiceServer(a.GRPCQueryRouter(), a)
}

func (a servedApp) Status(ctx context.Context, request *nodeservice.StatusRequest) (*nodeservice.StatusResponse, error) {
	status, err := a.clock.Status(ctx, request)
	query := sdk.UnwrapSDKContext(ctx)
	status.Height, status.AppHash = uint64(query.BlockHeight()), query.KVStore(bank).Get([]byte("key"))
	return status, err
}

func newServedApp(logger log.Logger, db dbm.DB, appOpts servertypes.AppOptions) servertypes.Application {
	app := baseapp.NewBaseApp("served", logger, db, servedEncoding.TxConfig.TxDecoder(), Option(db, appOpts))
	app.SetInterfaceRegistry(servedEncoding.InterfaceRegistry)
	app.MountStores(bank, storetypes.NewTransientStoreKey("transient"))
	if err := app.LoadLatestVersion(); err != nil {
		panic(err)
	}
	return servedApp{BaseApp: app}
}

// writer stands in for a node. The value of each block is its time, in seconds.
type writer struct {
	*memiavl.DB
	t    *testing.T
	home string
}

func newWriter(t *testing.T) writer {
	home := t.TempDir()
	db, err := memiavl.Open(node.DatabaseIn(home), memiavl.Options{CreateIfMissing: true, Settings: `sync = "manual"`})
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	w := writer{db, t, home}
	w.commit(1, bank.Name())
	return w
}

func (w writer) commit(second int64, newStores ...string) memiavl.Commit {
	block, err := w.Fork()
	require.NoError(w.t, err)
	for _, name := range newStores {
		require.NoError(w.t, block.AddStore(name))
	}
	var batch memiavl.Batch
	batch.Set(bank.Name(), []byte("key"), fmt.Append(nil, second))
	require.NoError(w.t, block.Write(&batch))
	require.NoError(w.t, block.SetTime(time.Unix(second, 0)))
	committed, err := w.Commit(block)
	require.NoError(w.t, err)
	return committed
}

type served struct {
	t       *testing.T
	api     string
	rpc     *rpchttp.HTTP
	service nodeservice.ServiceClient
	ended   chan error
}

func freeAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func serve(t *testing.T, home string, arguments ...string) *served {
	s, grpcAddress := &served{t: t, api: freeAddress(t), ended: make(chan error, 1)}, freeAddress(t)
	config := server.NewDefaultContext()
	config.Logger, config.Config.RPC.ListenAddress = log.NewNopLogger(), "tcp://"+freeAddress(t)
	config.Viper = appOptions(t, home, fmt.Sprintf("chain-id = %q\ngrpc.address = %q\napi.address = 'tcp://%s'", signed.ChainID, grpcAddress, s.api))
	clientCtx := client.Context{}.WithInterfaceRegistry(servedEncoding.InterfaceRegistry).WithTxConfig(servedEncoding.TxConfig)
	ctx := context.WithValue(context.WithValue(t.Context(), server.ServerContextKey, config), client.ClientContextKey, &clientCtx)

	command := CommandWithServe(appCreator(newServedApp))
	command.SetArgs(append([]string{"serve"}, arguments...))
	command.SetErr(io.Discard)
	var running sync.WaitGroup
	running.Go(func() { s.ended <- command.ExecuteContext(ctx) })
	t.Cleanup(running.Wait)

	connection, err := grpc.NewClient(grpcAddress, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true), grpc.ForceCodec(codec.NewProtoCodec(servedEncoding.InterfaceRegistry).GRPCCodec())))
	require.NoError(t, err)
	t.Cleanup(func() { connection.Close() })
	s.service = nodeservice.NewServiceClient(connection)
	s.rpc, err = rpchttp.New(config.Config.RPC.ListenAddress, "/websocket")
	require.NoError(t, err)
	return s
}

func (s *served) status(height int64) (*nodeservice.StatusResponse, error) {
	ctx := metadata.AppendToOutgoingContext(s.t.Context(), grpctypes.GRPCBlockHeightHeader, fmt.Sprint(height))
	return s.service.Status(ctx, &nodeservice.StatusRequest{})
}

// await returns the time that a height has once it has that value.
func (s *served) await(height int64, value string) (blockTime time.Time) {
	s.t.Helper()
	require.Eventually(s.t, func() bool {
		if s.readiness() == 0 {
			return false
		}
		status, err := s.status(height)
		if err == nil {
			blockTime = *status.Timestamp
		}
		return err == nil && string(status.AppHash) == value
	}, time.Minute, 5*time.Millisecond)
	return blockTime
}

func (s *served) readiness() int {
	answer, err := http.Get("http://" + s.api + "/ready")
	if err != nil {
		return 0
	}
	defer answer.Body.Close()
	return answer.StatusCode
}

func TestServeGivesEachHeightItsOwnStateAndTimeAcrossARollback(t *testing.T) {
	w := newWriter(t)
	s := serve(t, t.TempDir(), "--from", w.home)
	s.await(0, "1")
	for second := range int64(4) {
		w.commit(second + 2)
	}
	require.EqualValues(t, 5, s.await(0, "5").Unix())
	require.EqualValues(t, 3, s.await(3, "3").Unix())

	require.NoError(t, w.Rollback(2))
	s.await(0, "2")
	_, err := s.status(3)
	require.ErrorContains(t, err, "in the future")
	unproved, err := s.rpc.ABCIQueryWithOptions(t.Context(), "/store/bank/key", []byte("key"), rpcclient.ABCIQueryOptions{Height: 3})
	require.NoError(t, err)
	require.Empty(t, unproved.Response.Value)

	w.commit(30)
	w.commit(40)
	s.await(0, "40")
	status, err := s.status(3)
	require.NoError(t, err)
	require.Equal(t, "30", string(status.AppHash))
}

func TestServeNeverMixesTwoVersions(t *testing.T) {
	w := newWriter(t)
	s := serve(t, t.TempDir(), "--from", node.DatabaseIn(w.home))
	s.await(0, "1")
	var isOver atomic.Bool
	var askers sync.WaitGroup
	defer askers.Wait()
	defer isOver.Store(true)
	for height := range int64(4) {
		askers.Go(func() {
			for !isOver.Load() {
				if status, err := s.status(height); err == nil && string(status.AppHash) != fmt.Sprint(status.Timestamp.Unix()) {
					t.Errorf("height %d has the state of %s and the time of %d", height, status.AppHash, status.Timestamp.Unix())
				}
			}
		})
	}
	for round := int64(10); round < 300; round += 10 {
		require.NoError(t, w.Rollback(1))
		w.commit(round + 2)
		w.commit(round + 3)
		s.await(0, fmt.Sprint(round+3))
		s.await(2, fmt.Sprint(round+2))
	}
}

func TestServeTakesHashesAndTimesFromTheLightClient(t *testing.T) {
	truth, w, chain := newWriter(t), newWriter(t), signed.New(t)
	chain.Add(nil)
	chain.Add([]byte("no query asks for height 1"))
	for second := int64(2); second <= 12; second++ {
		hash := truth.commit(second).AppHash
		chain.Add(hash[:])
	}
	w.commit(2)
	w.commit(333)
	w.commit(4)

	s := serve(t, t.TempDir(), "--from", w.home, "--max-lag", "7", "--max-age", "0",
		"--trust-rpc", chain.URL, "--trust-height", "9", "--trust-hash", chain.Header(9).Hash().String())
	require.Equal(t, chain.Header(4).Time, s.await(0, "4"))
	require.Equal(t, chain.Header(2).Time, s.await(2, "2"))
	_, err := s.status(3)
	require.ErrorContains(t, err, "the validators have signed")
	for _, isProved := range []bool{false, true} {
		answer, err := s.rpc.ABCIQueryWithOptions(t.Context(), "/store/bank/key", []byte("key"), rpcclient.ABCIQueryOptions{Height: 3, Prove: isProved})
		require.NoError(t, err)
		require.Contains(t, answer.Response.Log, "the validators have signed")
		require.Empty(t, answer.Response.Value)
	}

	require.Equal(t, http.StatusServiceUnavailable, s.readiness())
	w.commit(5)
	s.await(0, "5")
	require.Equal(t, http.StatusOK, s.readiness())
}

func TestServeIsReadyOnlyWithARecentBlock(t *testing.T) {
	w := newWriter(t)
	s := serve(t, t.TempDir(), "--from", w.home, "--max-age", "1h")
	s.await(0, "1")
	require.Equal(t, http.StatusServiceUnavailable, s.readiness())
	w.commit(time.Now().Unix())
	require.Eventually(t, func() bool { return s.readiness() == http.StatusOK }, time.Minute, time.Millisecond)
}

func TestServeRefusesWhatNeedsANode(t *testing.T) {
	s := serve(t, t.TempDir(), "--from", newWriter(t).home)
	s.await(0, "1")
	_, err := s.rpc.Block(t.Context(), nil)
	require.ErrorContains(t, err, "ask a full node")
	_, err = s.rpc.BroadcastTxSync(t.Context(), []byte("tx"))
	require.ErrorContains(t, err, "ask a full node")
	simulated, err := s.rpc.ABCIQuery(t.Context(), "/app/simulate", []byte("tx"))
	require.NoError(t, err)
	require.Contains(t, simulated.Response.Log, "ask a full node")
}

func TestServeStopsWhenTheStoresAreNotItsOwn(t *testing.T) {
	w := newWriter(t)
	s := serve(t, t.TempDir(), "--from", w.home)
	s.await(0, "1")
	w.commit(2, "added")
	require.ErrorContains(t, <-s.ended, `height 2 has the stores ["added"], which this binary lacks`)

	block, err := w.Fork()
	require.NoError(t, err)
	require.NoError(t, block.DeleteStore(bank.Name()))
	_, err = w.Commit(block)
	require.NoError(t, err)
	require.ErrorContains(t, <-serve(t, t.TempDir(), "--from", w.home).ended, `the stores ["bank"], which height 3 lacks`)
}

func TestServeRefusesBadFlags(t *testing.T) {
	w, hash := newWriter(t), memiavl.Hash{}.String()
	for expected, arguments := range map[string][]string{
		"give --from":               nil,
		"holds no memiavl database": {"--from", t.TempDir()},
		"is neither":                {"--from", w.home, "--from", "file:///mirror"},
		`"ftp://mirror" is neither`: {"--from", "ftp://mirror"},
		"give --memiavl-path":       {"--from", "file:///mirror", "--memiavl-path", filepath.Join(w.home, "missing")},
		"need --trust-rpc":          {"--from", w.home, "--trust-height", "1", "--trust-hash", hash},
		"64 hex digits":             {"--from", w.home, "--trust-rpc", freeAddress(t), "--trust-height", "1", "--trust-hash", "abcd"},
		"no trusted header yet":     {"--from", w.home, "--trust-rpc", freeAddress(t)},
		"must be above 0":           {"--from", w.home, "--mirror-timeout", "0"},
	} {
		require.ErrorContains(t, <-serve(t, t.TempDir(), arguments...).ended, expected)
	}
	require.NoError(t, os.Mkdir(filepath.Join(w.home, "data", "blockstore.db"), 0o700))
	require.ErrorContains(t, <-serve(t, w.home, "--from", w.home).ended, "a --home of its own")
}
