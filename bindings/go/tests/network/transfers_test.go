package network

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cometbft/cometbft/rpc/client"
	clienttx "github.com/cosmos/cosmos-sdk/client/tx"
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

type sender struct {
	key     *secp256k1.PrivKey
	address sdk.AccAddress
}

func newSenders(count int) (senders []sender) {
	for index := range count {
		key := secp256k1.GenPrivKeyFromSecret(fmt.Appendf(nil, "sender %d", index))
		senders = append(senders, sender{key, key.PubKey().Address().Bytes()})
	}
	return senders
}

// sendTransfers goes round the senders and the nodes until ctx ends. A transfer may fail, since
// nodes are down or behind at times; the test counts those that reach a block.
func sendTransfers(ctx context.Context, senders []sender, nodes []*node) {
	for turn, tick := 0, time.Tick(50*time.Millisecond); ctx.Err() == nil; turn++ {
		// Most recipients are new at first, and later most are not.
		recipient := sdk.AccAddress(fmt.Appendf(nil, "recipient %10d", rand.N(500)))
		_ = senders[turn%len(senders)].send(ctx, nodes[rand.N(len(nodes))], recipient)
		<-tick
	}
}

func (s sender) send(ctx context.Context, through *node, recipient sdk.AccAddress) error {
	var account authtypes.QueryAccountInfoResponse
	request := &authtypes.QueryAccountInfoRequest{Address: s.address.String()}
	if err := through.query(ctx, "/cosmos.auth.v1beta1.Query/AccountInfo", 0, request, &account); err != nil {
		return err
	}
	const mode = signing.SignMode_SIGN_MODE_DIRECT
	signer := authsigning.SignerData{
		Address:       s.address.String(),
		ChainID:       chainID,
		AccountNumber: account.Info.AccountNumber,
		Sequence:      account.Info.Sequence,
		PubKey:        s.key.PubKey(),
	}
	tx := encoding.TxConfig.NewTxBuilder()
	amount := sdk.NewCoins(sdk.NewInt64Coin("stake", 1+rand.Int64N(1000)))
	check(tx.SetMsgs(banktypes.NewMsgSend(s.address, recipient, amount)))
	tx.SetGasLimit(300_000)
	tx.SetFeeAmount(sdk.NewCoins(sdk.NewInt64Coin("stake", 1)))
	// What is signed includes who signs.
	unsigned := &signing.SingleSignatureData{SignMode: mode}
	check(tx.SetSignatures(signing.SignatureV2{PubKey: signer.PubKey, Data: unsigned, Sequence: signer.Sequence}))
	check(tx.SetSignatures(must(clienttx.SignWithPrivKey(
		context.WithoutCancel(ctx), mode, signer, tx, s.key, encoding.TxConfig, signer.Sequence))))
	_, err := through.rpc.BroadcastTxSync(ctx, must(encoding.TxConfig.TxEncoder()(tx.GetTx())))
	return err
}

// query calls one of the application's gRPC methods through the node's RPC.
func (n *node) query(ctx context.Context, method string, height int64, request, response proto.Message) error {
	answer, err := n.rpc.ABCIQueryWithOptions(ctx, method, must(proto.Marshal(request)), client.ABCIQueryOptions{Height: height})
	if err != nil {
		return err
	}
	if !answer.Response.IsOK() {
		return fmt.Errorf("%s: %s", method, answer.Response.Log)
	}
	return proto.Unmarshal(answer.Response.Value, response)
}
