package wasmd

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	upgradetypes "cosmossdk.io/x/upgrade/types"
	wasmtypes "github.com/CosmWasm/wasmd/x/wasm/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	govtypes "github.com/cosmos/cosmos-sdk/x/gov/types"
	gov "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
	"memiavl/bindings/go/tests/wasmd/upgrade"
)

// One small vote decides a proposal, in the next block.
var quickGovernance = map[string]any{
	"app_state.gov.params.quorum":                  "0.000001",
	"app_state.gov.params.voting_period":           "0.002s",
	"app_state.gov.params.expedited_voting_period": "0.001s",
}

func (c *chain) upgrade(ours *harness.Node) {
	c.proposeUpgrade(ours)
	for _, n := range c.Validators {
		c.Await(n.Name+" halts for the upgrade", func() bool {
			_, err := os.Stat(filepath.Join(n.Home(), "data", upgradetypes.UpgradeInfoFilename))
			return err == nil
		})
	}
	for _, n := range c.Validators {
		n.Stop(syscall.SIGTERM)
	}
	require.Equal(c.T, c.upgradeHeight-1, c.Memiavl("info", ours.Home()).Version)

	// It serves for as long as the chain halts.
	c.replica.AwaitHeight(c.upgradeHeight - 2)
	c.replica.ExpectExit()

	c.Flags = []string{"--" + upgrade.Flag}
	for _, n := range c.Validators {
		n.Start()
	}
	for _, n := range c.Validators {
		c.AwaitVote(n)
	}
	c.checkAddedStore(ours, ours.Height())
	c.useQueue(ours)
}

// proposeUpgrade also pins the queue's code, which a node then loads at each start and state sync.
func (c *chain) proposeUpgrade(through *harness.Node) {
	var staking stakingtypes.QueryValidatorsResponse
	harness.Check(through.Query(c.Ctx, "/cosmos.staking.v1beta1.Query/Validators", 0, &stakingtypes.QueryValidatorsRequest{}, &staking))
	user, authority := c.User.Address.String(), authtypes.NewModuleAddress(govtypes.ModuleName).String()
	stake := sdk.NewInt64Coin("stake", 10_000_000)

	c.upgradeHeight = c.Witness.Height() + 25
	decisions := []sdk.Msg{
		&wasmtypes.MsgPinCodes{Authority: authority, CodeIDs: []uint64{c.queue.code}},
		&upgradetypes.MsgSoftwareUpgrade{Authority: authority, Plan: upgradetypes.Plan{Name: upgrade.Name, Height: c.upgradeHeight}},
	}
	c.Submit(through,
		stakingtypes.NewMsgDelegate(user, staking.Validators[0].OperatorAddress, stake),
		harness.Must(gov.NewMsgSubmitProposal(decisions, sdk.NewCoins(stake), user, "", "Upgrade", "Add a store.", false)),
		gov.NewMsgVote(c.User.Address, gov.DefaultStartingProposalID, gov.OptionYes, ""),
	)
}

func (c *chain) checkAddedStore(n *harness.Node, height int64) {
	c.T.Helper()
	require.Equal(c.T, fmt.Sprint(c.upgradeHeight), string(c.prove(n, height, upgrade.Store, []byte(upgrade.FirstKey))))
	require.Equal(c.T, fmt.Sprint(height), string(c.prove(n, height, upgrade.Store, []byte(upgrade.LatestKey))))
}
