package network

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"cosmossdk.io/store/rootmulti"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cosmos/cosmos-sdk/types/address"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
)

const (
	minBlocks    = 200
	minTransfers = 200
)

func TestConsensusCannotTellTheStoresApart(t *testing.T) {
	c := &chain{network: newNetwork(t), senders: newSenders(8)}
	killed, rolledBack := c.addNode("ours-killed", ours), c.addNode("ours-rolled-back", ours)
	migrated := c.addNode("stock-migrated", stock)
	c.witness = c.addNode("stock-witness", stock)
	c.validators = slices.Clone(c.nodes)

	started := time.Now()
	step := func(promise string, keep func()) {
		t.Helper()
		keep()
		t.Logf("%4.0f s, height %3d: %s", time.Since(started).Seconds(), c.witness.height(), promise)
	}
	step("four validators make blocks", c.launch)
	step("one of ours rejoins after kill -9", func() { c.killAndRejoin(killed) })
	step("one of ours rolls back a block and rejoins", func() { c.rollBackAndRejoin(rolledBack) })
	step("a new node of ours state-syncs from a stock node", func() { c.stateSync("ours-synced", ours, c.witness) })
	step("a new stock node state-syncs from ours", func() { c.stateSync("stock-synced", stock, killed) })
	step("both stores export the same genesis", func() { c.compareExports(rolledBack, migrated) })
	step("a stock node migrates and carries on", func() { c.migrate(migrated) })
	step("balance proofs from ours verify against the next header", func() { c.proveBalances(killed) })
	step("memiavl verify and backup pass beside a running node", func() { c.verifyAndBackUp(killed) })
	step("the library's metrics reach the SDK's telemetry", func() { c.checkTelemetry(killed) })
	step("all validators agree on every app hash", c.agreeFromGenesis)
}

func (c *chain) killAndRejoin(n *node) {
	seen := n.height()
	n.stop(syscall.SIGKILL)
	left := c.memiavl("info", n.home())
	if left.Version < seen {
		c.t.Fatalf("%s had committed %d, and after the kill has %d", n.name, seen, left.Version)
	}
	c.checkReport("the killed node", left)
	c.witness.awaitHeight(left.Version + 10)
	n.start()
	c.awaitVote(n)
}

func (c *chain) rollBackAndRejoin(n *node) {
	// If a node stops between saving a block and applying it, CometBFT has nothing to roll back.
	for range 5 {
		n.stop(syscall.SIGTERM)
		before := c.memiavl("info", n.home())
		n.exampled("rollback")
		after := c.memiavl("info", n.home())
		c.checkReport("the rolled back node", after)
		n.start()
		c.awaitVote(n)
		if after.Version == before.Version-1 {
			return
		}
	}
	c.t.Fatalf("rollback never took %s back by one version", n.name)
}

// stateSync starts a node whose only peer is source.
func (c *chain) stateSync(name string, kind storeKind, source *node) {
	n := c.addNode(name, kind)
	check(os.WriteFile(n.config.GenesisFile(), must(os.ReadFile(source.config.GenesisFile())), 0o600))
	n.dial(source)
	trusted := int64(stateSyncInterval)
	sync := n.config.StateSync
	sync.Enable, sync.DiscoveryTime, sync.TempDir = true, 5*time.Second, c.dir
	sync.RPCServers = []string{source.config.RPC.ListenAddress, c.witness.config.RPC.ListenAddress}
	sync.TrustHeight, sync.TrustHash = trusted, must(c.witness.rpc.Header(c.ctx, &trusted)).Header.Hash().String()
	// It gets blocks later than the validators, and must not wait as long as they do.
	n.config.Consensus.TimeoutCommit = time.Millisecond
	n.start()

	first := int64(0)
	c.await(name+" has blocks", func() bool {
		if status, err := n.rpc.Status(c.ctx); err == nil {
			first = status.SyncInfo.EarliestBlockHeight
		}
		return first > 0
	})
	if first == 1 || first%stateSyncInterval != 1 {
		c.t.Fatalf("the blocks of %s start at %d, which follows no snapshot", name, first)
	}
	c.agree(n, first, c.witness.height()+5)
	n.stop(syscall.SIGKILL)
	c.checkStoreKind(n)
}

func (c *chain) compareExports(a, b *node) {
	var exports [][]byte
	for _, n := range []*node{a, b} {
		path := filepath.Join(c.dir, n.name+".json")
		n.stop(syscall.SIGTERM)
		c.checkStoreKind(n)
		n.exampled("export", "--height", "25", "--output-document", path)
		exports = append(exports, must(os.ReadFile(path)))
		n.start()
		c.awaitVote(n)
	}
	if !bytes.Contains(exports[0], []byte(c.senders[0].address.String())) || !bytes.Equal(exports[0], exports[1]) {
		c.t.Fatalf("%s exports\n%s\nand %s\n%s", a.name, exports[0], b.name, exports[1])
	}
}

func (c *chain) migrate(n *node) {
	n.stop(syscall.SIGTERM)
	n.kind = ours
	n.writeConfig()
	refusal, err := c.command(c.exampledPath, "start", "--home", n.home()).CombinedOutput()
	_, advice, _ := strings.Cut(string(refusal), "snapshots dump ")
	height, _, _ := strings.Cut(advice, " ")
	if err == nil || !strings.Contains(advice, "memiavl restore") {
		c.t.Fatalf("starting on stock state should fail and say how to migrate: %v\n%s", err, refusal)
	}

	n.kind = stock
	n.writeConfig()
	// Export refuses a height that the node has snapshotted by itself.
	if !strings.Contains(n.exampled("snapshots", "list"), "height: "+height+" ") {
		n.exampled("snapshots", "export")
	}
	archive := filepath.Join(c.dir, "state.tar.gz")
	n.exampled("snapshots", "dump", height, "3", "--output", archive)
	restored := c.memiavl("restore", archive, filepath.Join(n.home(), "data", "memiavl.db"))
	c.checkReport("the migrated state", restored)

	n.kind = ours
	n.start()
	c.awaitVote(n)
	n.awaitHeight(restored.Version + 1)
	if now := c.memiavl("info", n.home()); now.Version <= restored.Version {
		c.t.Fatalf("%s runs on, and its database of ours stays at %d", n.name, now.Version)
	}
}

func (c *chain) proveBalances(n *node) {
	owner, proofs := c.senders[0].address, rootmulti.DefaultProofRuntime()
	// The latest version is in memory, and the other two need snapshots and the log.
	for _, height := range []int64{n.height(), 45, 10} {
		c.witness.awaitHeight(height)
		for _, denom := range []string{"stake", "absent"} {
			key := slices.Concat(banktypes.BalancesPrefix.Bytes(), address.MustLengthPrefix(owner), []byte(denom))
			options := client.ABCIQueryOptions{Height: height, Prove: true}
			answer := must(n.rpc.ABCIQueryWithOptions(c.ctx, "/store/bank/key", key, options)).Response
			if !answer.IsOK() {
				c.t.Fatalf("no proof of %s at height %d: %s", denom, height, answer.Log)
			}
			var expected banktypes.QueryBalanceResponse
			request := &banktypes.QueryBalanceRequest{Address: owner.String(), Denom: denom}
			check(c.witness.query(c.ctx, "/cosmos.bank.v1beta1.Query/Balance", height, request, &expected))

			path := merkle.KeyPath{}.AppendKey([]byte("bank"), merkle.KeyEncodingURL).AppendKey(key, merkle.KeyEncodingHex)
			verify := func(appHash []byte) error {
				if denom == "absent" {
					return proofs.VerifyAbsence(answer.ProofOps, appHash, path.String())
				}
				return proofs.VerifyValue(answer.ProofOps, appHash, path.String(), []byte(expected.Balance.Amount.String()))
			}
			if err := verify(c.appHash(height)); err != nil {
				c.t.Fatalf("the proof of %v at height %d does not hold: %v", expected.Balance, height, err)
			}
			if verify(c.appHash(height-1)) == nil {
				c.t.Fatalf("the proof of %v at height %d also holds for the height before", expected.Balance, height)
			}
		}
	}
}

func (c *chain) verifyAndBackUp(n *node) {
	verified := c.memiavl("verify", n.home())
	if !verified.OK {
		c.t.Fatalf("verify reports %+v", verified)
	}
	c.checkReport("the verified state", verified)

	url := "file://" + filepath.Join(c.dir, "backups")
	backup := c.memiavl("backup", n.home(), url)
	restored := c.memiavl("restore", url, filepath.Join(c.dir, "restored.db"))
	if restored.Version != backup.Version || backup.Version < verified.Version {
		c.t.Fatalf("verified %d, then backed up %d and restored %d", verified.Version, backup.Version, restored.Version)
	}
	c.checkReport("the restored backup", restored)

	written := map[string]int{}
	for _, snapshot := range c.memiavl("info", n.home()).Snapshots {
		written[snapshot.Kind]++
	}
	if written["full"] < 2 || written["incremental"] < 2 {
		c.t.Fatalf("%s should have written snapshots of both kinds, and has %v", n.name, written)
	}
}

func (c *chain) checkTelemetry(n *node) {
	url := fmt.Sprintf("http://%s/metrics?format=prometheus", n.apiHost)
	response := must(http.DefaultClient.Do(must(http.NewRequestWithContext(c.ctx, http.MethodGet, url, nil))))
	defer response.Body.Close()
	metrics := string(must(io.ReadAll(response.Body)))
	for _, line := range []string{"memiavl_version ", "memiavl_commit_count ", "memiavl_snapshot_incremental_count ", "memiavl_problems "} {
		if !strings.Contains(metrics, "\n"+line) {
			c.t.Fatalf("the telemetry lacks %q:\n%s", line, metrics)
		}
	}
}

func (c *chain) agreeFromGenesis() {
	var counted, transfers int64
	for last := max(minBlocks, c.witness.height()); counted < last || transfers < minTransfers; {
		counted++
		c.witness.awaitHeight(counted)
		for _, result := range must(c.witness.rpc.BlockResults(c.ctx, &counted)).TxsResults {
			if result.IsOK() {
				transfers++
			}
		}
		if transfers < minTransfers && counted > 10*minBlocks {
			c.t.Fatalf("only %d transfers have succeeded in %d blocks", transfers, counted)
		}
	}
	for _, n := range c.validators {
		c.agree(n, 1, counted)
	}
	c.t.Logf("compared %d blocks with %d transfers", counted, transfers)
}
