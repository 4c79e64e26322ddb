package network

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"

	"memiavl/bindings/go/tests/network/harness"
)

var vestingAddress = sdk.AccAddress("the vesting account.").String()

// operator runs a node that is no validator, on a chain that the witness makes alone.
type operator struct {
	*harness.Chain
	node *harness.Node
}

func TestAnOperatorsSecondDay(t *testing.T) {
	o := &operator{Chain: harness.NewChain(t)}
	o.Step("a stock node follows the chain", o.launch)
	o.Step("it rolls back right after the switch, and rejoins", o.switchAndRollBack)
	o.Step("its export prints the stock store's bytes", o.export)
	o.Step("the SDK's prune fails, and names our command", o.prune)
	o.Step("without its enable line it does not start", o.loseEnable)
	o.Step("it imports its history later, and gives the stock store's old answers", o.importHistory)
	o.Step("a height without a time gets it from CometBFT", o.restoreWithoutTime)
}

func (o *operator) launch() {
	now := time.Now().Unix()
	o.Witness.Daemon("genesis", "add-genesis-account", vestingAddress, "1000000000stake", "--vesting-amount", "1000000000stake",
		"--vesting-start-time", fmt.Sprint(now), "--vesting-end-time", fmt.Sprint(now+24*3600))
	o.Launch(nil)
	o.node = o.AddNode("switched", harness.Stock)
	harness.Check(os.WriteFile(o.node.Config.GenesisFile(), harness.Must(os.ReadFile(o.Witness.Config.GenesisFile())), 0o600))
	o.node.Dial(o.Witness)
	o.node.Config.Consensus.TimeoutCommit = time.Millisecond
	o.rejoin()
}

// rejoin runs the node until it has the chain's newer blocks, and stops it again.
func (o *operator) rejoin() {
	o.node.Start()
	latest := o.Witness.Height()
	o.Agree(o.node, latest+1, latest+3)
	o.node.Stop(syscall.SIGTERM)
}

func (o *operator) setEnable(enable bool) {
	o.node.Daemon("config", "set", "app", "memiavl.enable", fmt.Sprint(enable))
	o.node.Kind = harness.StoreKind(enable)
}

// refusal returns the output of a command that must fail.
func (o *operator) refusal(arguments ...string) string {
	output, err := o.Command(harness.Binary(o.T, "DAEMON"), append(arguments, "--home", o.node.Home())...).CombinedOutput()
	if err == nil {
		o.T.Fatalf("%q succeeds:\n%s", arguments, output)
	}
	return string(output)
}

func (o *operator) requireText(output, expected string) {
	o.T.Helper()
	if !strings.Contains(output, expected) {
		o.T.Fatalf("%q is not in:\n%s", expected, output)
	}
}

func (o *operator) switchAndRollBack() {
	var stock struct {
		NextHeight int64 `json:"initial_height"`
	}
	harness.Check(json.Unmarshal([]byte(o.node.Daemon("export")), &stock))
	o.setEnable(true)
	// If a node stops between saving a block and applying it, the first removes only that block.
	o.node.Daemon("rollback", "--hard")
	o.node.Daemon("rollback", "--hard")
	left := o.Memiavl("info", o.node.Home())
	if left.Version >= stock.NextHeight-1 {
		o.T.Fatalf("the stock store was at height %d, and two rollbacks leave %d", stock.NextHeight-1, left.Version)
	}
	o.CheckReport("the rolled back node", left)
	o.rejoin()
}

func (o *operator) export() {
	// The node imported this height, so both of its stores have it.
	height := fmt.Sprint(o.earliest() + 1)
	ours := o.node.Daemon("export", "--height", height)
	o.setEnable(false)
	stock := o.node.Daemon("export", "--height", height)
	o.setEnable(true)
	if ours != stock || !json.Valid([]byte(ours)) {
		o.T.Fatalf("memiavl prints\n%s\nand the stock store\n%s", ours, stock)
	}
	o.requireText(ours, vestingAddress)
}

func (o *operator) earliest() int64 {
	var info struct {
		Earliest int64 `json:"earliest_version"`
	}
	harness.Check(json.Unmarshal([]byte(o.Run(harness.Binary(o.T, "MEMIAVL"), "info", o.node.Home(), "--json")), &info))
	return info.Earliest
}

func (o *operator) prune() {
	o.requireText(o.refusal("prune", "everything"), "exampled memiavl prune")
	o.requireText(o.node.Daemon("memiavl", "prune"), "deleted ")
}

func (o *operator) loseEnable() {
	path := filepath.Join(o.node.Home(), "config", "app.toml")
	others, _, _ := strings.Cut(string(harness.Must(os.ReadFile(path))), "[memiavl]")
	harness.Check(os.WriteFile(path, []byte(others), 0o600))
	o.requireText(o.refusal("start"), "set enable = true under [memiavl]")
	o.setEnable(true)
}

func (o *operator) importHistory() {
	if o.earliest() == 1 {
		o.T.Fatal("the node has all heights already")
	}
	o.node.Daemon("memiavl", "import", "--history")
	harness.Check(os.RemoveAll(filepath.Join(o.node.Home(), "data", "application.db")))
	o.CheckStoreKind(o.node)
	last := o.Memiavl("info", o.node.Home()).Version
	o.node.Start()
	o.compareSpendable(1, last)
	o.node.Stop(syscall.SIGTERM)
}

// A state-sync dump has no time.
func (o *operator) restoreWithoutTime() {
	dump := filepath.Join(o.Dir, "state.tar.gz")
	o.Memiavl("export", o.node.Home(), dump)
	harness.Check(os.RemoveAll(o.node.Database()))
	restored := o.Memiavl("restore", dump, o.node.Database()).Version
	o.node.Start()
	o.compareSpendable(restored, restored)
	if log := o.node.Log(); strings.Contains(log, "block time") || strings.Contains(log, "latest block's time") {
		o.T.Fatalf("the node warns of block times:\n%s", log)
	}
}

func (o *operator) compareSpendable(first, last int64) {
	spendable := func(n *harness.Node, height int64) string {
		var answer banktypes.QuerySpendableBalancesResponse
		request := &banktypes.QuerySpendableBalancesRequest{Address: vestingAddress}
		harness.Check(n.Query(o.Ctx, "/cosmos.bank.v1beta1.Query/SpendableBalances", height, request, &answer))
		return answer.Balances.String()
	}
	o.node.AwaitHeight(last + 1)
	o.Await("more coins have vested", func() bool { return spendable(o.node, 0) != spendable(o.Witness, last) })
	for height := first; height <= last; height++ {
		if ours, stock := spendable(o.node, height), spendable(o.Witness, height); ours != stock {
			o.T.Fatalf("at height %d the account can spend %s on memiavl, and %s on the stock store", height, ours, stock)
		}
	}
}
