package main

import (
	"crypto/ecdsa"
	"math/big"
	"math/rand/v2"

	"github.com/cosmos/cosmos-sdk/client"
	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"

	"memiavl/bindings/go/tests/evm/app"
)

const (
	tokenShare       = 0.7
	newReceiverShare = 0.1
)

// traffic signs transfers. A population always gets the same ones.
type traffic struct {
	population
	random   *rand.Rand
	txConfig client.TxConfig
	signer   types.Signer
	users    []common.Address
	keys     []*ecdsa.PrivateKey
	nonces   []uint64
	newUsers int
}

func newTraffic(p population) *traffic {
	t := &traffic{
		population: p,
		random:     rand.New(rand.NewPCG(1, 1)),
		txConfig:   app.NewEncoding().TxConfig,
		signer:     types.LatestSignerForChainID(big.NewInt(app.EVMChainID)),
		users:      p.addresses(),
		nonces:     make([]uint64, p.Senders),
	}
	for sender := range p.Senders {
		t.keys = append(t.keys, senderKey(sender))
	}
	return t
}

// next returns a transaction as it is in a block.
func (t *traffic) next() (encoded []byte, err error) {
	sender, amount := t.random.IntN(t.Senders), big.NewInt(1+t.random.Int64N(params.GWei))
	tx := &types.DynamicFeeTx{Nonce: t.nonces[sender], GasFeeCap: big.NewInt(10 * params.GWei), GasTipCap: big.NewInt(params.GWei)}
	t.nonces[sender]++
	if t.random.Float64() < tokenShare {
		tx.To, tx.Gas = &tokenAddress, 100_000
		if tx.Data, err = tokenTransfer(t.receiver(t.Holders), amount); err != nil {
			return nil, err
		}
	} else {
		tx.To, tx.Gas, tx.Value = new(t.receiver(t.Accounts)), params.TxGas, amount
	}
	signed, err := types.SignNewTx(t.keys[sender], t.signer, tx)
	if err != nil {
		return nil, err
	}
	return t.encode(signed, t.users[sender])
}

func (t *traffic) receiver(among int) common.Address {
	if t.random.Float64() < newReceiverShare {
		t.newUsers++
		return keylessAddress(len(t.users) + t.newUsers)
	}
	return t.users[t.random.IntN(among)]
}

func (t *traffic) encode(signed *types.Transaction, from common.Address) ([]byte, error) {
	message := evmtypes.MsgEthereumTx{From: from.Bytes()}
	message.FromEthereumTx(signed)
	tx, err := message.BuildTxWithEvmParams(t.txConfig.NewTxBuilder(), evmtypes.Params{
		EvmDenom:             app.Denom,
		ExtendedDenomOptions: &evmtypes.ExtendedDenomOptions{ExtendedDenom: app.Denom},
	})
	if err != nil {
		return nil, err
	}
	return t.txConfig.TxEncoder()(tx)
}
