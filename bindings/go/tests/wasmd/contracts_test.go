package wasmd

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	wasmtypes "github.com/CosmWasm/wasmd/x/wasm/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// queue is an instance of wasmd's queue contract, and what it should hold.
type queue struct {
	code    uint64
	address string
	values  []int64
	// The sum of the values, at each height that changed them.
	sums map[int64]int64
}

func (c *chain) call(through *harness.Node, message sdk.Msg, response proto.Message) {
	c.T.Helper()
	_, responses := c.Submit(through, message)
	harness.Check(proto.Unmarshal(responses[0].Value, response))
}

// deploy stores and instantiates one of the contracts that wasmd tests itself with.
func (c *chain) deploy(through *harness.Node, file, message string, funds sdk.Coins) (code uint64, address string) {
	wasmd := strings.TrimSpace(c.Run("go", "list", "-m", "-f", "{{.Dir}}", "github.com/CosmWasm/wasmd"))
	wasm := harness.Must(os.ReadFile(filepath.Join(wasmd, "x", "wasm", "keeper", "testdata", file)))
	user := c.User.Address.String()
	var stored wasmtypes.MsgStoreCodeResponse
	c.call(through, &wasmtypes.MsgStoreCode{Sender: user, WASMByteCode: wasm}, &stored)
	var instance wasmtypes.MsgInstantiateContractResponse
	c.call(through, &wasmtypes.MsgInstantiateContract{
		Sender: user, Admin: user, CodeID: stored.CodeID, Label: file, Msg: []byte(message), Funds: funds,
	}, &instance)
	return stored.CodeID, instance.Address
}

func (c *chain) execute(contract, message string) sdk.Msg {
	return &wasmtypes.MsgExecuteContract{Sender: c.User.Address.String(), Contract: contract, Msg: []byte(message)}
}

func (c *chain) startQueue(through *harness.Node) {
	c.queue.code, c.queue.address = c.deploy(through, "queue.wasm", "{}", nil)
	c.queue.sums = map[int64]int64{}
	for range 3 {
		c.useQueue(through)
	}
}

// useQueue adds three values and removes one. The contract finds both ends with iterators, and each
// step costs gas, so a store that iterates differently would leave consensus.
func (c *chain) useQueue(through *harness.Node) {
	c.T.Helper()
	q := &c.queue
	var messages []sdk.Msg
	for index := range 3 {
		value := int64(100*len(q.sums) + index + 1)
		q.values = append(q.values, value)
		messages = append(messages, c.execute(q.address, fmt.Sprintf(`{"enqueue":{"value":%d}}`, value)))
	}
	q.values = q.values[1:]
	height, _ := c.Submit(through, append(messages, c.execute(q.address, `{"dequeue":{}}`))...)
	for _, value := range q.values {
		q.sums[height] += value
	}
	c.checkQueue(through, height)
}

// checkQueue runs the contract on a node's state at one of the heights in sums.
func (c *chain) checkQueue(n *harness.Node, height int64) {
	c.T.Helper()
	n.AwaitHeight(height)
	request := &wasmtypes.QuerySmartContractStateRequest{Address: c.queue.address, QueryData: []byte(`{"sum":{}}`)}
	var response wasmtypes.QuerySmartContractStateResponse
	require.NoError(c.T, n.Query(c.Ctx, "/cosmwasm.wasm.v1.Query/SmartContractState", height, request, &response))
	var answer struct{ Sum int64 }
	harness.Check(json.Unmarshal(response.Data, &answer))
	require.Equal(c.T, c.queue.sums[height], answer.Sum, "the sum on %s at height %d", n.Name, height)
}

// runEscrow uses the hackatom contract, which pays its beneficiary when its verifier says so.
func (c *chain) runEscrow(through *harness.Node) {
	user, beneficiary := c.User.Address.String(), sdk.AccAddress("the escrow's payee..").String()
	funds := sdk.NewInt64Coin("stake", 12345)
	terms := fmt.Sprintf(`{"verifier":%q,"beneficiary":%q}`, beneficiary, beneficiary)
	code, escrow := c.deploy(through, "hackatom.wasm", terms, sdk.NewCoins(funds))
	// Only the migration lets the user release the funds.
	c.Submit(through, &wasmtypes.MsgMigrateContract{Sender: user, Contract: escrow, CodeID: code, Msg: fmt.Appendf(nil, `{"verifier":%q}`, user)})
	height, _ := c.Submit(through, c.execute(escrow, `{"release":{}}`))

	var paid banktypes.QueryBalanceResponse
	request := &banktypes.QueryBalanceRequest{Address: beneficiary, Denom: funds.Denom}
	require.NoError(c.T, through.Query(c.Ctx, "/cosmos.bank.v1beta1.Query/Balance", height, request, &paid))
	require.Equal(c.T, funds.String(), paid.Balance.String())
}
