package wasmd

import (
	"encoding/json"
	"slices"
	"time"

	wasmtypes "github.com/CosmWasm/wasmd/x/wasm/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	vestingtypes "github.com/cosmos/cosmos-sdk/x/auth/vesting/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	gov "github.com/cosmos/cosmos-sdk/x/gov/types/v1"
	minttypes "github.com/cosmos/cosmos-sdk/x/mint/types"
	pooltypes "github.com/cosmos/cosmos-sdk/x/protocolpool/types"
	slashingtypes "github.com/cosmos/cosmos-sdk/x/slashing/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

var vestingAddress = sdk.AccAddress("the vesting account.")

// clocks are two things whose answers depend on the block's time, and not only on the state.
type clocks struct {
	// An instance of wasmd's cyberpunk contract, which can return its environment.
	mirror string
	// The first height that has both.
	since int64
}

func (c *chain) startClocks(through *harness.Node) {
	_, c.clocks.mirror = c.deploy(through, "cyberpunk.wasm", "{}", nil)
	// Longer than the test can run, so that some coins vest in every second.
	end := c.BlockTime(c.Witness.Height()).Add(24 * time.Hour).Unix()
	coins := sdk.NewCoins(sdk.NewInt64Coin("stake", 100_000_000))
	c.clocks.since, _ = c.Submit(through, vestingtypes.NewMsgCreateVestingAccount(c.User.Address, vestingAddress, coins, end, false))
}

type question struct {
	method  string
	request proto.Message
}

func (c *chain) clockQuestions() (spendable, environment question) {
	return question{"/cosmos.bank.v1beta1.Query/SpendableBalanceByDenom", &banktypes.QuerySpendableBalanceByDenomRequest{Address: vestingAddress.String(), Denom: "stake"}},
		question{"/cosmwasm.wasm.v1.Query/SmartContractState", &wasmtypes.QuerySmartContractStateRequest{Address: c.clocks.mirror, QueryData: []byte(`{"mirror_env":{}}`)}}
}

func (c *chain) moduleQuestions() []question {
	return []question{
		{"/cosmos.auth.v1beta1.Query/Account", &authtypes.QueryAccountRequest{Address: vestingAddress.String()}},
		{"/cosmos.bank.v1beta1.Query/SpendableBalances", &banktypes.QuerySpendableBalancesRequest{Address: vestingAddress.String()}},
		{"/cosmos.bank.v1beta1.Query/DenomOwners", &banktypes.QueryDenomOwnersRequest{Denom: "stake"}},
		{"/cosmos.bank.v1beta1.Query/TotalSupply", &banktypes.QueryTotalSupplyRequest{}},
		{"/cosmos.protocolpool.v1.Query/CommunityPool", &pooltypes.QueryCommunityPoolRequest{}},
		{"/cosmos.gov.v1.Query/Proposals", &gov.QueryProposalsRequest{}},
		{"/cosmos.mint.v1beta1.Query/AnnualProvisions", &minttypes.QueryAnnualProvisionsRequest{}},
		{"/cosmos.slashing.v1beta1.Query/SigningInfos", &slashingtypes.QuerySigningInfosRequest{}},
		{"/cosmos.staking.v1beta1.Query/Validators", &stakingtypes.QueryValidatorsRequest{}},
		{"/cosmwasm.wasm.v1.Query/AllContractState", &wasmtypes.QueryAllContractStateRequest{Address: c.queue.address}},
	}
}

// compareAnswers asks a node and the witness about heights up to last, by ABCI and by gRPC.
func (c *chain) compareAnswers(n *harness.Node, last int64) {
	c.T.Helper()
	c.AwaitLaterSecond(n, last)
	routes := append(c.Witness.Routes(), n.Routes()...)
	questions := 0
	agreed := func(q question, height int64) []byte {
		questions++
		stock := routes[0].Ask(q.method, q.request, height)
		require.NotEmpty(c.T, stock, "%s at height %d", q.method, height)
		for _, other := range routes[1:] {
			require.Equal(c.T, stock, other.Ask(q.method, q.request, height), "%s at height %d, from %s", q.method, height, other.Name)
		}
		return stock
	}

	spendable, environment := c.clockQuestions()
	var second, vested, rises int64
	heights := c.sampleHeights(last)
	for index, height := range heights {
		blockTime := c.BlockTime(height)
		require.Equal(c.T, blockTime.UnixNano(), contractTime(agreed(environment, height)), "the contract's time at height %d", height)

		var balance banktypes.QuerySpendableBalanceByDenomResponse
		harness.Check(balance.Unmarshal(agreed(spendable, height)))
		if amount := balance.Balance.Amount.Int64(); index > 0 && blockTime.Unix() > second {
			require.Greater(c.T, amount, vested, "the vested coins at height %d", height)
			rises++
		}
		second, vested = blockTime.Unix(), balance.Balance.Amount.Int64()

		if index%3 == 0 {
			for _, q := range c.moduleQuestions() {
				agreed(q, height)
			}
		}
	}
	require.Positive(c.T, rises, "the heights at which more coins have vested")
	c.T.Logf("%s gives the same answers to %d questions about %d heights up to %d, with %d vesting balances",
		n.Name, questions, len(heights), last, rises+1)
}

// sampleHeights spreads a fixed number, because a slow machine makes a longer chain.
func (c *chain) sampleHeights(last int64) []int64 {
	const steps = 60
	heights := []int64{c.upgradeHeight - 1, c.upgradeHeight}
	for step := range int64(steps + 1) {
		heights = append(heights, c.clocks.since+step*(last-c.clocks.since)/steps)
	}
	slices.Sort(heights)
	return slices.Compact(heights)
}

// contractTime returns the nanoseconds in the mirror's answer.
func contractTime(answer []byte) int64 {
	var response wasmtypes.QuerySmartContractStateResponse
	harness.Check(response.Unmarshal(answer))
	var environment struct {
		Block struct {
			Time int64 `json:",string"`
		}
	}
	harness.Check(json.Unmarshal(response.Data, &environment))
	return environment.Block.Time
}
