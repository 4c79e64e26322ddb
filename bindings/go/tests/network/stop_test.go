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
			n := newNetwork(t).addNode("syncing", ours)
			first, second := stockSnapshot(t, 3), stockSnapshot(t, 5)
			app := n.startWithoutComet()
			app.offer(first, len(first.chunks)-test.withheld)
			if test.withheld > 0 {
				staged := filepath.Join(n.home(), "data", "memiavl.db", fmt.Sprintf("snapshot-%020d-tmp", 3), "bank")
				n.await("the import has begun", func() bool { _, err := os.Stat(staged); return err == nil })
			}
			n.stop(test.signal)
			require.Equal(t, test.signal == syscall.SIGTERM, n.exitError == nil, "exit: %v", n.exitError)

			app = n.startWithoutComet()
			if test.withheld > 0 {
				require.Zero(t, app.lastCommit().Version)
			} else {
				require.Equal(t, first.commit, app.lastCommit())
			}
			app.offer(second, len(second.chunks))
			require.Equal(t, second.commit, app.lastCommit())
			n.stop(syscall.SIGTERM)
			verified := n.memiavl("verify", n.home())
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
	check(store.LoadLatestVersion())
	noise := rand.NewChaCha8([32]byte{})
	for range height {
		for range 300 {
			pair := make([]byte, 1000)
			must(noise.Read(pair))
			store.GetKVStore(keys["bank"]).Set(pair[:20], pair[20:])
		}
		store.Commit()
	}
	files := must(snapshots.NewStore(dbm.NewMemDB(), t.TempDir()))
	manager := snapshots.NewManager(files, snapshottypes.SnapshotOptions{}, store, nil, log.NewNopLogger())
	snapshot := must(manager.Create(height))
	chunks := slices.Collect(slices.Chunk(must(manager.LoadChunk(height, snapshot.Format, 0)), 100_000))
	snapshot.Chunks, snapshot.Metadata.ChunkHashes = uint32(len(chunks)), nil
	for _, chunk := range chunks {
		hash := sha256.Sum256(chunk)
		snapshot.Metadata.ChunkHashes = append(snapshot.Metadata.ChunkHashes, hash[:])
	}
	return &chunkedSnapshot{must(snapshot.ToABCI()), chunks, store.LastCommitID()}
}

// application is a node's ABCI socket.
type application struct {
	*node
	client abciclient.Client
}

func (n *node) startWithoutComet() application {
	address := "tcp://" + n.freeAddress()
	n.launch("--with-comet=false", "--address", address)
	var client abciclient.Client
	n.await(n.name+" answers", func() bool {
		client = abciclient.NewSocketClient(address, true)
		return client.Start() == nil
	})
	n.t.Cleanup(func() { _ = client.Stop() })
	return application{n, client}
}

func (a application) offer(snapshot *chunkedSnapshot, chunks int) {
	offered := must(a.client.OfferSnapshot(a.ctx, &abci.RequestOfferSnapshot{Snapshot: &snapshot.Snapshot}))
	require.Equal(a.t, abci.ResponseOfferSnapshot_ACCEPT, offered.Result)
	for index, chunk := range snapshot.chunks[:chunks] {
		applied := must(a.client.ApplySnapshotChunk(a.ctx, &abci.RequestApplySnapshotChunk{Index: uint32(index), Chunk: chunk}))
		require.Equal(a.t, abci.ResponseApplySnapshotChunk_ACCEPT, applied.Result)
	}
}

func (a application) lastCommit() storetypes.CommitID {
	info := must(a.client.Info(a.ctx, &abci.RequestInfo{}))
	return storetypes.CommitID{Version: info.LastBlockHeight, Hash: info.LastBlockAppHash}
}
