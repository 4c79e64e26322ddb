package harness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/rpc/client"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/crypto/keys/secp256k1"
	sdk "github.com/cosmos/cosmos-sdk/types"
	moduletestutil "github.com/cosmos/cosmos-sdk/types/module/testutil"
	"github.com/cosmos/cosmos-sdk/types/tx/signing"
	authsigning "github.com/cosmos/cosmos-sdk/x/auth/signing"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/bank"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/cosmos/gogoproto/proto"
)

var encoding = moduletestutil.MakeTestEncodingConfig(bank.AppModuleBasic{})

type Sender struct {
	key     *secp256k1.PrivKey
	Address sdk.AccAddress
}

func newSenders(count int) (senders []Sender) {
	for index := range count {
		key := secp256k1.GenPrivKeyFromSecret(fmt.Appendf(nil, "sender %d", index))
		senders = append(senders, Sender{key, key.PubKey().Address().Bytes()})
	}
	return senders
}

// sendTransfers goes round the senders and the nodes until ctx ends. A transfer may fail, since
// Nodes are down or behind at times; the test counts those that reach a block.
func sendTransfers(ctx context.Context, senders []Sender, nodes []*Node) {
	for turn, tick := 0, time.Tick(50*time.Millisecond); ctx.Err() == nil; turn++ {
		// Most recipients are new at first, and later most are not.
		recipient := sdk.AccAddress(fmt.Appendf(nil, "recipient %10d", rand.N(500)))
		sender, amount := senders[turn%len(senders)], sdk.NewCoins(sdk.NewInt64Coin("stake", 1+rand.Int64N(1000)))
		_, _ = sender.broadcast(ctx, nodes[rand.N(len(nodes))], 300_000, banktypes.NewMsgSend(sender.Address, recipient, amount))
		<-tick
	}
}

// broadcast signs a transaction and offers it to a node's mempool.
func (s Sender) broadcast(ctx context.Context, through *Node, gas uint64, messages ...sdk.Msg) (*coretypes.ResultBroadcastTx, error) {
	var account authtypes.QueryAccountInfoResponse
	request := &authtypes.QueryAccountInfoRequest{Address: s.Address.String()}
	if err := through.Query(ctx, "/cosmos.auth.v1beta1.Query/AccountInfo", 0, request, &account); err != nil {
		return nil, err
	}
	const mode = signing.SignMode_SIGN_MODE_DIRECT
	signer := authsigning.SignerData{
		Address:       s.Address.String(),
		ChainID:       chainID,
		AccountNumber: account.Info.AccountNumber,
		Sequence:      account.Info.Sequence,
		PubKey:        s.key.PubKey(),
	}
	tx := encoding.TxConfig.NewTxBuilder()
	Check(tx.SetMsgs(messages...))
	tx.SetGasLimit(gas)
	tx.SetFeeAmount(sdk.NewCoins(sdk.NewInt64Coin("stake", 1)))
	// What is signed includes who signs.
	unsigned := &signing.SingleSignatureData{SignMode: mode}
	Check(tx.SetSignatures(signing.SignatureV2{PubKey: signer.PubKey, Data: unsigned, Sequence: signer.Sequence}))
	Check(tx.SetSignatures(Must(clienttx.SignWithPrivKey(
		context.WithoutCancel(ctx), mode, signer, tx, s.key, encoding.TxConfig, signer.Sequence))))
	return through.RPC.BroadcastTxSync(ctx, Must(encoding.TxConfig.TxEncoder()(tx.GetTx())))
}

// Submit sends a transaction of the User's, which must succeed. It returns the height of its block,
// once the node has committed that, and the response to each message.
func (c *Chain) Submit(through *Node, messages ...sdk.Msg) (height int64, responses []*codectypes.Any) {
	c.T.Helper()
	// The node must know the User's last transaction.
	height = c.Witness.Height()
	through.AwaitHeight(height)
	offered := Must(c.User.broadcast(c.Ctx, through, 50_000_000, messages...))
	if offered.Code != 0 {
		c.T.Fatalf("%s refuses a transaction: %s", through.Name, offered.Log)
	}
	index := -1
	c.Await("the transaction is in a block", func() bool {
		for latest := c.Witness.Height(); index < 0 && height < latest; {
			height++
			index = Must(c.Witness.RPC.Block(c.Ctx, &height)).Block.Txs.IndexByHash(offered.Hash)
		}
		return index >= 0
	})
	through.AwaitHeight(height)
	result := Must(through.RPC.BlockResults(c.Ctx, &height)).TxsResults[index]
	if !result.IsOK() {
		c.T.Fatalf("the transaction fails at height %d: %s", height, result.Log)
	}
	var data sdk.TxMsgData
	Check(data.Unmarshal(result.Data))
	return height, data.MsgResponses
}

// Query calls one of the application's gRPC methods through the node's RPC.
func (n *Node) Query(ctx context.Context, method string, height int64, request, response proto.Message) error {
	answer, err := n.RPC.ABCIQueryWithOptions(ctx, method, Must(proto.Marshal(request)), client.ABCIQueryOptions{Height: height})
	if err != nil {
		return err
	}
	if !answer.Response.IsOK() {
		return fmt.Errorf("%s: %s", method, answer.Response.Log)
	}
	return proto.Unmarshal(answer.Response.Value, response)
}
