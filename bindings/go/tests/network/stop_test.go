package network

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/snapshots"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	storetypes "cosmossdk.io/store/types"
	abciclient "github.com/cometbft/cometbft/abci/client"
	abci "github.com/cometbft/cometbft/abci/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// The test takes CometBFT's place, so that it decides which chunks have come when the signal does.
func TestNodeStopsDuringStateSyncAndSyncsAgain(t *testing.T) {
	for name, test := range map[string]struct {
		signal   syscall.Signal
		withheld int
	}{
		"SIGTERM between chunks":       {syscall.SIGTERM, 2},
		"SIGKILL between chunks":       {syscall.SIGKILL, 2},
		"SIGTERM after the last chunk": {syscall.SIGTERM, 0},
	} {
		t.Run(name, func(t *testing.T) {
			n := harness.NewNetwork(t).AddNode("syncing", harness.Ours)
			first, second := stockSnapshot(t, 3), stockSnapshot(t, 5)
			app := startWithoutComet(n)
			app.offer(first, len(first.chunks)-test.withheld)
			if test.withheld > 0 {
				staged := filepath.Join(n.Database(), fmt.Sprintf("snapshot-%020d-tmp", 3), "bank")
				n.Await("the import has begun", func() bool { _, err := os.Stat(staged); return err == nil })
			}
			n.Stop(test.signal)
			require.Equal(t, test.signal == syscall.SIGTERM, n.ExitError == nil, "exit: %v", n.ExitError)

			app = startWithoutComet(n)
			if test.withheld > 0 {
				require.Zero(t, app.lastCommit().Version)
			} else {
				require.Equal(t, first.commit, app.lastCommit())
			}
			app.offer(second, len(second.chunks))
			require.Equal(t, second.commit, app.lastCommit())
			n.Stop(syscall.SIGTERM)
			verified := n.Memiavl("verify", n.Home())
			require.True(t, verified.OK)
			require.Equal(t, fmt.Sprintf("%x", second.commit.Hash), verified.AppHash)
		})
	}
}

type chunkedSnapshot struct {
	abci.Snapshot
	chunks [][]byte
	commit storetypes.CommitID
}

// stockSnapshot has exampled's stores, in chunks far smaller than the SDK's.
func stockSnapshot(t *testing.T, height uint64) *chunkedSnapshot {
	store := rootmulti.NewStore(dbm.NewMemDB(), log.NewNopLogger(), metrics.NewNoOpMetrics())
	keys := storetypes.NewKVStoreKeys("acc", "bank", "consensus", "staking")
	for _, key := range keys {
		store.MountStoreWithDB(key, storetypes.StoreTypeIAVL, nil)
	}
	harness.Check(store.LoadLatestVersion())
	noise := rand.NewChaCha8([32]byte{})
	for range height {
		for range 300 {
			pair := make([]byte, 1000)
			harness.Must(noise.Read(pair))
			store.GetKVStore(keys["bank"]).Set(pair[:20], pair[20:])
		}
		store.Commit()
	}
	files := harness.Must(snapshots.NewStore(dbm.NewMemDB(), t.TempDir()))
	manager := snapshots.NewManager(files, snapshottypes.SnapshotOptions{}, store, nil, log.NewNopLogger())
	snapshot := harness.Must(manager.Create(height))
	chunks := slices.Collect(slices.Chunk(harness.Must(manager.LoadChunk(height, snapshot.Format, 0)), 100_000))
	snapshot.Chunks, snapshot.Metadata.ChunkHashes = uint32(len(chunks)), nil
	for _, chunk := range chunks {
		hash := sha256.Sum256(chunk)
		snapshot.Metadata.ChunkHashes = append(snapshot.Metadata.ChunkHashes, hash[:])
	}
	return &chunkedSnapshot{harness.Must(snapshot.ToABCI()), chunks, store.LastCommitID()}
}

// application is a node's ABCI socket.
type application struct {
	*harness.Node
	client abciclient.Client
}

func startWithoutComet(n *harness.Node) application {
	address := "tcp://" + n.FreeAddress()
	n.Launch("--with-comet=false", "--address", address)
	var client abciclient.Client
	n.Await(n.Name+" answers", func() bool {
		client = abciclient.NewSocketClient(address, true)
		return client.Start() == nil
	})
	n.T.Cleanup(func() { _ = client.Stop() })
	return application{n, client}
}

func (a application) offer(snapshot *chunkedSnapshot, chunks int) {
	offered := harness.Must(a.client.OfferSnapshot(a.Ctx, &abci.RequestOfferSnapshot{Snapshot: &snapshot.Snapshot}))
	require.Equal(a.T, abci.ResponseOfferSnapshot_ACCEPT, offered.Result)
	for index, chunk := range snapshot.chunks[:chunks] {
		applied := harness.Must(a.client.ApplySnapshotChunk(a.Ctx, &abci.RequestApplySnapshotChunk{Index: uint32(index), Chunk: chunk}))
		require.Equal(a.T, abci.ResponseApplySnapshotChunk_ACCEPT, applied.Result)
	}
}

func (a application) lastCommit() storetypes.CommitID {
	info := harness.Must(a.client.Info(a.Ctx, &abci.RequestInfo{}))
	return storetypes.CommitID{Version: info.LastBlockHeight, Hash: info.LastBlockAppHash}
}
