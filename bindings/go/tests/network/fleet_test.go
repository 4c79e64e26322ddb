package network

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/types/address"
	txtypes "github.com/cosmos/cosmos-sdk/types/tx"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// fleet is a validator that publishes, and three replicas of it.
type fleet struct {
	*harness.Chain
	source    *harness.Node
	publisher *harness.Process
	store     *objectStore
	liar      *mirror
	// Only byWeb has a light client. Its first mirror is the liar.
	byDirectory, byS3, byWeb *replica
}

type replica struct {
	*harness.Node
	flags []string
}

func (r *replica) start() { r.Serve(r.flags...) }

func TestReplicasGiveAStockNodesAnswers(t *testing.T) {
	f := &fleet{Chain: harness.NewChain(t)}
	f.store, f.liar, f.publisher = newObjectStore(f.Network), newMirror(f.Network), f.AddProcess("publisher")
	f.Witness.GRPCHost = f.FreeAddress()
	f.source = f.AddNode("ours-source", harness.Ours)
	stale := f.AddNode("ours-stale", harness.Ours)
	f.AddNode("stock", harness.Stock)

	f.Step("four validators make blocks, and one publishes them to S3", func() {
		f.Launch(nil)
		f.store.start()
		f.publish()
	})
	f.Step("three replicas start, and one throws away a forged first copy", f.startReplicas)
	f.Step("they give the stock node's bytes", f.compareAll)
	f.Step("they refuse blocks and transactions", f.askForWhatNeedsANode)
	f.Step("they go on after they, the publisher and the object store are killed", f.killEverything)
	f.Step("a replica leaves a mirror that damages bytes, forges blocks or stalls", f.lie)
	f.Step("a replica that prunes takes no forged snapshot, and a true one if it must", f.forgeAJump)
	f.Step("with one validator stopped, they follow another one's rollback", func() {
		stale.Stop(syscall.SIGTERM)
		f.rollBack()
	})
	f.Step("the stopped validator comes back by a pull", func() { f.bringBack(stale) })
	f.Step("the replicas still give the stock node's bytes, and stop cleanly", func() {
		f.compareAll()
		for _, r := range f.replicas() {
			r.Stop(syscall.SIGTERM)
			require.NoError(t, r.ExitError, r.Name)
		}
		f.CheckStoreKind(f.byWeb.Node)
	})
}

func (f *fleet) replicas() []*replica { return []*replica{f.byDirectory, f.byS3, f.byWeb} }

func (f *fleet) publish() {
	f.publisher.Spawn(harness.Binary(f.T, "MEMIAVL"), "backup", f.source.Home(), bucketURL, "--follow")
	f.Await("the mirror has a head", func() bool {
		_, err := os.Stat(filepath.Join(f.store.objects(), "head"))
		return err == nil
	})
}

func (f *fleet) balanceKey() []byte {
	return slices.Concat(banktypes.BalancesPrefix.Bytes(), address.MustLengthPrefix(f.Senders[0].Address), []byte("stake"))
}

func (f *fleet) startReplicas() {
	f.byDirectory = &replica{f.AddReplica("by-directory"), []string{"--from", f.source.Home()}}
	f.byS3 = &replica{f.AddReplica("by-s3"), []string{"--from", bucketURL}}
	f.byWeb = &replica{f.AddReplica("by-web"), append(f.Trust(), "--from", f.liar.url, "--from", f.store.web.url)}

	// The forger's own copy begins after its first false block.
	forged := forge(f.Network, "rich", f.source.Database(), 10).set("bank", f.balanceKey(), "7")
	f.liar.answer(forge(f.Network, "richer", forged.database, 11).set("bank", f.balanceKey(), "77").publish())
	for _, r := range f.replicas() {
		r.start()
	}
	f.byWeb.AwaitLog("", "deleting the copy")
	f.liar.answer(filesIn(f.store.objects()))
}

func (f *fleet) compareAll() {
	latest := f.Witness.Height()
	for _, r := range f.replicas() {
		f.compare(r, 2, 11, latest/2, latest)
		f.Await(r.Name+" is ready", func() bool {
			status, _ := r.Get("/ready", 0)
			return status == http.StatusOK
		})
	}
}

// compare asks a replica and the witness by gRPC, ABCI and REST, and for proofs.
func (f *fleet) compare(r *replica, heights ...int64) {
	f.T.Helper()
	owner, stock, routes := f.Senders[0].Address.String(), f.Witness.Routes()[1], r.Routes()
	for _, height := range heights {
		f.Witness.AwaitHeight(height)
		r.AwaitAnswers(height)
		proof := &cmtservice.ABCIQueryRequest{Path: "/store/bank/key", Data: f.balanceKey(), Height: height, Prove: true}
		for method, request := range map[string]proto.Message{
			"/cosmos.auth.v1beta1.Query/Account":                &authtypes.QueryAccountRequest{Address: owner},
			"/cosmos.bank.v1beta1.Query/DenomOwners":            &banktypes.QueryDenomOwnersRequest{Denom: "stake"},
			"/cosmos.staking.v1beta1.Query/HistoricalInfo":      &stakingtypes.QueryHistoricalInfoRequest{Height: height},
			"/cosmos.base.tendermint.v1beta1.Service/ABCIQuery": proof,
		} {
			expected := stock.Ask(method, request, height)
			require.NotEmpty(f.T, expected, method)
			for _, route := range routes {
				require.Equal(f.T, expected, route.Ask(method, request, height), "%s at height %d, from %s", method, height, route.Name)
			}
		}
		for _, path := range []string{
			"/cosmos/bank/v1beta1/balances/" + owner,
			fmt.Sprintf("/cosmos/base/tendermint/v1beta1/abci_query?path=/store/bank/key&data=YWJzZW50&prove=true&height=%d", height),
		} {
			status, expected := f.Witness.Get(path, height)
			require.Equal(f.T, http.StatusOK, status, expected)
			_, body := r.Get(path, height)
			require.Equal(f.T, expected, body, "%s at height %d, from %s", path, height, r.Name)
		}
		options := client.ABCIQueryOptions{Height: height, Prove: true}
		expected := harness.Must(f.Witness.RPC.ABCIQueryWithOptions(f.Ctx, proof.Path, proof.Data, options))
		require.Len(f.T, expected.Response.ProofOps.Ops, 2)
		require.Equal(f.T, expected, harness.Must(r.RPC.ABCIQueryWithOptions(f.Ctx, proof.Path, proof.Data, options)), r.Name)

		var status nodeservice.StatusResponse
		harness.Check(r.Query(f.Ctx, "/cosmos.base.node.v1beta1.Service/Status", height, &nodeservice.StatusRequest{}, &status))
		require.Equal(f.T, f.BlockTime(height), *status.Timestamp, "the time of height %d on %s", height, r.Name)
	}
}

func (f *fleet) askForWhatNeedsANode() {
	for method, request := range map[string]proto.Message{
		"/cosmos.base.tendermint.v1beta1.Service/GetLatestBlock": &cmtservice.GetLatestBlockRequest{},
		"/cosmos.tx.v1beta1.Service/GetTx":                       &txtypes.GetTxRequest{Hash: strings.Repeat("ab", 32)},
		"/cosmos.tx.v1beta1.Service/GetTxsEvent":                 &txtypes.GetTxsEventRequest{Query: "tx.height=5"},
		"/cosmos.tx.v1beta1.Service/Simulate":                    &txtypes.SimulateRequest{TxBytes: []byte("tx")},
	} {
		require.ErrorContains(f.T, f.byWeb.Query(f.Ctx, method, 0, request, request), "ask a full node", method)
	}
}

func (f *fleet) killEverything() {
	f.publisher.Stop(syscall.SIGKILL)
	f.Await("the replica with a light client is not ready, and shows its lag", func() bool {
		status, _ := f.byWeb.Get("/ready", 0)
		metrics := scrape(f.byWeb.Node)
		return status == http.StatusServiceUnavailable && metrics["memiavl_serve_lag_blocks"] > 5 && metrics["memiavl_serve_ready"] == 0
	})
	f.store.Stop(syscall.SIGKILL)
	f.store.web.answer(outage)
	f.liar.answer(outage)

	// Without any mirror, they serve what they have.
	for _, r := range f.replicas() {
		served := r.Height()
		r.Stop(syscall.SIGKILL)
		if r != f.byDirectory {
			f.Await("the pull of "+r.Name+" has died with it", func() bool {
				return f.Command(harness.Binary(f.T, "MEMIAVL"), "prune", r.Database()).Run() == nil
			})
		}
		r.start()
		f.compare(r, 2, served)
	}
	f.publish()
	f.store.start()
	f.liar.answer(filesIn(f.store.objects()))
	f.compareAll()
}

// lie restarts the replica for each lie, since it then begins with its first mirror.
func (f *fleet) lie() {
	r := f.byWeb
	try := func(refusal string, lie func(stored int64) http.Handler, flags ...string) {
		r.Stop(syscall.SIGTERM)
		before, stored := r.Log(), f.Memiavl("info", r.Database()).Version
		f.source.AwaitHeight(stored + 2)
		f.liar.answer(lie(stored))
		r.Serve(slices.Concat(r.flags, flags)...)
		r.AwaitLog(before, refusal)
		f.compare(r, 2, stored, stored+1, stored+2, f.Witness.Height())
	}
	try("memiavl pull has ended", func(int64) http.Handler { return damaged(filesIn(f.store.objects())) })
	try("the validators have signed", func(stored int64) http.Handler {
		return forge(f.Network, "forged", r.Database(), stored).set("bank", f.balanceKey(), "1", "2", "3").publish()
	})
	try("has not kept up", func(stored int64) http.Handler {
		return forge(f.Network, "stalled", r.Database(), stored).publish()
	}, "--mirror-timeout", "1s")
	f.liar.answer(filesIn(f.store.objects()))
}

// forgeAJump has the liar offer no blocks, and only a later snapshot, which an archive would refuse.
func (f *fleet) forgeAJump() {
	honest, liar := filesIn(f.store.objects()), newMirror(f.Network)
	liar.answer(honest)
	r := &replica{f.AddReplica("pruning"), append(f.Trust(), "--from", liar.url)}
	r.Sections = "keep-versions = 1000"
	r.start()
	r.AwaitHeight(f.Witness.Height())

	before := r.Log()
	liar.answer(outage)
	r.AwaitLog(before, "cannot read")
	stored := f.Memiavl("info", r.Database()).Version
	r.AwaitHeight(stored)
	forged := forge(f.Network, "later", r.Database(), stored).set("bank", f.balanceKey(), "1", "2", "3")
	r.Stop(syscall.SIGTERM)
	liar.answer(forge(f.Network, "jump", forged.database, stored+3).publish())
	r.start()
	r.AwaitLog("", "yet, but only")
	require.Equal(f.T, stored, f.Memiavl("info", r.Database()).Version)
	f.compare(r, stored)

	// This mirror is honest, and begins at a later snapshot.
	r.Stop(syscall.SIGTERM)
	mirror, publisher := f.T.TempDir(), f.AddProcess("second-publisher")
	f.source.AwaitHeight(stored + 20)
	publisher.Spawn(harness.Binary(f.T, "MEMIAVL"), "backup", f.source.Home(), "file://"+mirror, "--follow", "--newest-only")
	liar.answer(filesIn(mirror))
	r.start()
	r.AwaitHeight(stored + 20)
	f.compare(r, r.Height())
	status, body := r.Get("/cosmos/bank/v1beta1/params", stored+1)
	require.NotEqual(f.T, http.StatusOK, status, body)
	publisher.Stop(syscall.SIGTERM)
	r.Stop(syscall.SIGTERM)
}

// rollBack stops the second of four validators, so the chain halts meanwhile.
func (f *fleet) rollBack() {
	f.source.Stop(syscall.SIGTERM)
	stopped := f.Memiavl("info", f.source.Home()).Version
	followers := []*replica{f.byDirectory, f.byS3}
	for _, r := range followers {
		r.AwaitHeight(stopped)
	}
	// The others may lack the last vote for its last block.
	confirmed := min(stopped, f.Witness.Height()) - 1
	f.byWeb.AwaitHeight(confirmed)

	// CometBFT replays the blocks that the store lacks when the node starts again.
	target := stopped - 3
	f.Memiavl("rollback", f.source.Home(), fmt.Sprint(target))
	for _, r := range followers {
		f.Await(r.Name+" goes back", func() bool { return r.Height() == target })
		status, body := r.Get("/cosmos/bank/v1beta1/params", stopped)
		require.NotEqual(f.T, http.StatusOK, status, body)
		f.compare(r, target)
	}
	// What the validators have signed stays true.
	f.compare(f.byWeb, confirmed)

	f.source.Start()
	f.AwaitVote(f.source)
	for _, r := range f.replicas() {
		f.compare(r, stopped, stopped+2)
	}
}

// bringBack follows docs/operate/fleet.md.
func (f *fleet) bringBack(n *harness.Node) {
	stopped := f.Memiavl("info", n.Home()).Version
	target := max(stopped+10, f.Witness.Height())
	f.byS3.AwaitHeight(target)
	f.Witness.AwaitHeight(target + 2)
	f.CheckReport("the pulled state", f.Memiavl("pull", f.store.web.url, n.Home(), "--version", fmt.Sprint(target), "--app-hash", fmt.Sprintf("%x", f.AppHash(target))))

	signed := harness.Must(os.ReadFile(n.Config.PrivValidatorStateFile()))
	n.Daemon("comet", "reset-state")
	require.Equal(f.T, signed, harness.Must(os.ReadFile(n.Config.PrivValidatorStateFile())))
	sync := n.Config.StateSync
	sync.RPCServers = []string{f.Witness.Config.RPC.ListenAddress, f.source.Config.RPC.ListenAddress}
	sync.TrustHeight, sync.TrustHash = target, harness.Must(f.Witness.RPC.Header(f.Ctx, &target)).Header.Hash().String()
	n.WriteConfig()
	n.Daemon("comet", "bootstrap-state")

	n.Start()
	f.AwaitVote(n)
	require.Equal(f.T, target+1, harness.Must(n.RPC.Status(f.Ctx)).SyncInfo.EarliestBlockHeight)
	f.Agree(n, target+1, f.Witness.Height())
}
