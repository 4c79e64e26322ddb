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

	"cosmossdk.io/store/rootmulti"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cosmos/cosmos-sdk/types/address"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"memiavl/bindings/go/tests/network/harness"
)

type chain struct{ *harness.Chain }

func TestConsensusCannotTellTheStoresApart(t *testing.T) {
	c := &chain{harness.NewChain(t)}
	killed, rolledBack := c.AddNode("ours-killed", harness.Ours), c.AddNode("ours-rolled-back", harness.Ours)
	migrated := c.AddNode("stock-migrated", harness.Stock)
	rolledBack.Sections = "sdk-branches = true"

	c.Step("four validators make blocks", func() { c.Launch(nil) })
	c.Step("one of ours rejoins after kill -9", func() { c.killAndRejoin(killed) })
	c.Step("one of ours rolls back a block and rejoins", func() { c.rollBackAndRejoin(rolledBack) })
	c.Step("a new node of ours state-syncs from a stock node", func() { c.Retire(c.StateSync("ours-synced", harness.Ours, c.Witness)) })
	var synced *harness.Node
	c.Step("a new stock node state-syncs from ours", func() { synced = c.StateSync("stock-synced", harness.Stock, killed) })
	c.Step("that node moves to our store by a snapshot, and carries on", func() { c.moveBySnapshot(synced) })
	c.Step("both stores export the same genesis", func() { c.compareExports(rolledBack, migrated) })
	c.Step("a stock validator imports its state as it starts, and carries on", func() { c.Switch(migrated) })
	c.Step("balance proofs from ours verify against the next header", func() { c.proveBalances(killed) })
	c.Step("memiavl verify and backup pass beside a running node", func() { c.verifyAndBackUp(killed) })
	c.Step("the library's metrics reach the SDK's telemetry", func() { c.checkTelemetry(killed) })
	c.Step("all validators agree on every app hash", func() { c.AgreeFromGenesis(200, 200) })
}

func (c *chain) killAndRejoin(n *harness.Node) {
	seen := n.Height()
	n.Stop(syscall.SIGKILL)
	left := c.Memiavl("info", n.Home())
	if left.Version < seen {
		c.T.Fatalf("%s had committed %d, and after the kill has %d", n.Name, seen, left.Version)
	}
	c.CheckReport("the killed node", left)
	c.Witness.AwaitHeight(left.Version + 10)
	n.Start()
	c.AwaitVote(n)
}

func (c *chain) rollBackAndRejoin(n *harness.Node) {
	// If a node stops between saving a block and applying it, CometBFT has nothing to roll back.
	for range 5 {
		n.Stop(syscall.SIGTERM)
		before := c.Memiavl("info", n.Home())
		n.Daemon("rollback")
		after := c.Memiavl("info", n.Home())
		c.CheckReport("the rolled back node", after)
		n.Start()
		c.AwaitVote(n)
		if after.Version == before.Version-1 {
			return
		}
	}
	c.T.Fatalf("rollback never took %s back by one version", n.Name)
}

func (c *chain) compareExports(a, b *harness.Node) {
	var exports [][]byte
	for _, n := range []*harness.Node{a, b} {
		path := filepath.Join(c.Dir, n.Name+".json")
		n.Stop(syscall.SIGTERM)
		c.CheckStoreKind(n)
		n.Daemon("export", "--height", "25", "--output-document", path)
		exports = append(exports, harness.Must(os.ReadFile(path)))
		n.Start()
		c.AwaitVote(n)
	}
	if !bytes.Contains(exports[0], []byte(c.Senders[0].Address.String())) || !bytes.Equal(exports[0], exports[1]) {
		c.T.Fatalf("%s exports\n%s\nand %s\n%s", a.Name, exports[0], b.Name, exports[1])
	}
}

// moveBySnapshot is the way to memiavl that needs no importer.
func (c *chain) moveBySnapshot(n *harness.Node) {
	seen := n.Height()
	n.Stop(syscall.SIGTERM)
	c.CheckStoreKind(n)
	snapshots := func(command string) string {
		output, _ := c.Command(harness.Binary(c.T, "DAEMON"), "snapshots", command, "--home", n.Home()).CombinedOutput()
		return string(output)
	}
	// Export refuses a height that the node has snapshotted by itself, so the list decides.
	exported, list := snapshots("export"), snapshots("list")
	var newest int64
	if _, err := fmt.Sscanf(list, "height: %d", &newest); err != nil || newest < seen {
		c.T.Fatalf("%s has no snapshot of height %d or later:\n%s%s", n.Name, seen, exported, list)
	}
	archive := filepath.Join(c.Dir, "state.tar.gz")
	n.Daemon("snapshots", "dump", fmt.Sprint(newest), "3", "--output", archive)
	c.CheckReport("the restored state", c.Memiavl("restore", archive, n.Database()))
	harness.Check(os.RemoveAll(filepath.Join(n.Home(), "data", "application.db")))

	n.Kind, n.Config.StateSync.Enable = harness.Ours, false
	n.Start()
	c.Agree(n, newest+1, newest+10)
	c.Retire(n)
}

func (c *chain) proveBalances(n *harness.Node) {
	owner, proofs := c.Senders[0].Address, rootmulti.DefaultProofRuntime()
	// The latest version is in memory, and the other two need snapshots and the log.
	for _, height := range []int64{n.Height(), 45, 10} {
		c.Witness.AwaitHeight(height)
		for _, denom := range []string{"stake", "absent"} {
			key := slices.Concat(banktypes.BalancesPrefix.Bytes(), address.MustLengthPrefix(owner), []byte(denom))
			options := client.ABCIQueryOptions{Height: height, Prove: true}
			answer := harness.Must(n.RPC.ABCIQueryWithOptions(c.Ctx, "/store/bank/key", key, options)).Response
			if !answer.IsOK() {
				c.T.Fatalf("no proof of %s at height %d: %s", denom, height, answer.Log)
			}
			var expected banktypes.QueryBalanceResponse
			request := &banktypes.QueryBalanceRequest{Address: owner.String(), Denom: denom}
			harness.Check(c.Witness.Query(c.Ctx, "/cosmos.bank.v1beta1.Query/Balance", height, request, &expected))

			path := merkle.KeyPath{}.AppendKey([]byte("bank"), merkle.KeyEncodingURL).AppendKey(key, merkle.KeyEncodingHex)
			verify := func(appHash []byte) error {
				if denom == "absent" {
					return proofs.VerifyAbsence(answer.ProofOps, appHash, path.String())
				}
				return proofs.VerifyValue(answer.ProofOps, appHash, path.String(), []byte(expected.Balance.Amount.String()))
			}
			if err := verify(c.AppHash(height)); err != nil {
				c.T.Fatalf("the proof of %v at height %d does not hold: %v", expected.Balance, height, err)
			}
			if verify(c.AppHash(height-1)) == nil {
				c.T.Fatalf("the proof of %v at height %d also holds for the height before", expected.Balance, height)
			}
		}
	}
}

func (c *chain) verifyAndBackUp(n *harness.Node) {
	verified := c.Memiavl("verify", n.Home())
	if !verified.OK {
		c.T.Fatalf("verify reports %+v", verified)
	}
	c.CheckReport("the verified state", verified)

	url := "file://" + filepath.Join(c.Dir, "backups")
	backup := c.Memiavl("backup", n.Home(), url)
	restored := c.Memiavl("restore", url, filepath.Join(c.Dir, "restored.db"))
	if restored.Version != backup.Version || backup.Version < verified.Version {
		c.T.Fatalf("verified %d, then backed up %d and restored %d", verified.Version, backup.Version, restored.Version)
	}
	c.CheckReport("the restored backup", restored)

	// Just after a full snapshot, the archive has thinned the incremental ones before it.
	c.Await(n.Name+" has two snapshots of each kind", func() bool {
		kept := map[string]int{}
		for _, snapshot := range c.Memiavl("info", n.Home()).Snapshots {
			kept[snapshot.Kind]++
		}
		return kept["full"] >= 2 && kept["incremental"] >= 2
	})
}

func (c *chain) checkTelemetry(n *harness.Node) {
	url := fmt.Sprintf("http://%s/metrics?format=prometheus", n.APIHost)
	response := harness.Must(http.DefaultClient.Do(harness.Must(http.NewRequestWithContext(c.Ctx, http.MethodGet, url, nil))))
	defer response.Body.Close()
	metrics := string(harness.Must(io.ReadAll(response.Body)))
	for _, line := range []string{"memiavl_version ", "memiavl_commit_count ", "memiavl_snapshot_incremental_count ", "memiavl_problems "} {
		if !strings.Contains(metrics, "\n"+line) {
			c.T.Fatalf("the telemetry lacks %q:\n%s", line, metrics)
		}
	}
}
