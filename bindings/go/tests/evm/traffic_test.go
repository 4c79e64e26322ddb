package evm

import (
	"crypto/ecdsa"
	"fmt"
	"math"
	"math/big"

	sdk "github.com/cosmos/cosmos-sdk/types"
	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"

	"memiavl/bindings/go/tests/evm/app"
	"memiavl/bindings/go/tests/network/harness"
)

// The ledger's slots from 1 to this are written and deleted.
const ledgerSlots = 5

// payee gets every transfer, and sends nothing.
var payee = common.BytesToAddress([]byte("payee"))

type account struct {
	key     *ecdsa.PrivateKey
	address common.Address
	nonce   uint64
}

func newAccounts(count int) (accounts []*account) {
	for index := range count {
		key := harness.Must(crypto.ToECDSA(crypto.Keccak256(fmt.Appendf(nil, "account %d", index))))
		accounts = append(accounts, &account{key: key, address: crypto.PubkeyToAddress(key.PublicKey)})
	}
	return accounts
}

// funding is the change to the genesis that gives each account 1,000 ether.
func funding(accounts []*account) map[string]any {
	coins := harness.Must(sdk.ParseCoinsNormalized("1000000000000000000000" + app.Denom))
	var entries, balances harness.Append
	for _, a := range accounts {
		address := sdk.AccAddress(a.address.Bytes()).String()
		entries = append(entries, map[string]any{"@type": "/cosmos.auth.v1beta1.BaseAccount", "address": address})
		balances = append(balances, map[string]any{"address": address, "coins": coins})
	}
	// The bank adds up an empty supply itself.
	return map[string]any{"app_state.auth.accounts": entries, "app_state.bank.balances": balances, "app_state.bank.supply": []any{}}
}

func (a *account) sign(to *common.Address, value int64, data []byte) *types.Transaction {
	a.nonce++
	return types.MustSignNewTx(a.key, types.LatestSignerForChainID(big.NewInt(app.EVMChainID)), &types.DynamicFeeTx{
		Nonce: a.nonce - 1, To: to, Value: big.NewInt(value), Data: data,
		Gas: 200_000, GasFeeCap: big.NewInt(10e9), GasTipCap: big.NewInt(1e9),
	})
}

func (c *chain) deploy(through *node) {
	owner := c.accounts[0]
	c.ledger, c.swap = crypto.CreateAddress(owner.address, owner.nonce), crypto.CreateAddress(owner.address, owner.nonce+1)
	c.include(through, owner.sign(nil, 0, creation(ledgerCode)), owner.sign(nil, 0, creation(swapCode)))
	c.deployed = c.lastHeight()
}

// runRound has each account use the ledger and transfer, and two of them swap: one of those too late.
func (c *chain) runRound(through *node) {
	c.rounds++
	var txs []*types.Transaction
	for index, a := range c.accounts {
		slot, value := 1+int64(index)%ledgerSlots, 100*c.rounds+int64(index)
		if (slot+c.rounds)%3 == 0 {
			value = 0
		}
		txs = append(txs, a.sign(&c.ledger, 0, words(slot, value)))
	}
	for index, a := range c.accounts {
		txs = append(txs, a.sign(&payee, 1000*c.rounds+int64(index), nil))
	}
	c.include(through, append(txs, c.accounts[0].sign(&c.swap, 0, words(math.MaxInt64)), c.accounts[1].sign(&c.swap, 0, words(1)))...)
}

// runUntilConflicts runs rounds until Block-STM has met conflicts on each node, from now on.
func (c *chain) runUntilConflicts(minRounds int, nodes ...*node) {
	c.T.Helper()
	before := map[*node]int{}
	for _, n := range nodes {
		before[n] = n.conflicts()
	}
	for round := range minRounds {
		c.runRound(nodes[round%len(nodes)])
	}
	for _, n := range nodes {
		c.Await("Block-STM repeats a transaction on "+n.Name, func() bool {
			n.AwaitHeight(c.lastHeight())
			if n.conflicts() > before[n] {
				return true
			}
			c.runRound(n)
			return false
		})
	}
}

// include sends transactions, waits until all are in blocks, and adds those blocks to the model.
func (c *chain) include(through *node, txs ...*types.Transaction) {
	c.T.Helper()
	// The node must know each account's last transaction.
	through.AwaitHeight(c.lastHeight())
	for _, tx := range txs {
		through.call(nil, "eth_sendRawTransaction", hexutil.Bytes(harness.Must(tx.MarshalBinary())))
	}
	waiting := len(txs)
	c.Await("the transactions are in blocks", func() bool {
		for latest := c.Witness.Height(); waiting > 0 && c.lastHeight() < latest; {
			included := c.transactionsAt(c.lastHeight() + 1)
			c.addBlock(included)
			waiting -= len(included)
		}
		return waiting == 0
	})
}

var decodeTx = app.NewEncoding().TxConfig.TxDecoder()

// transactionsAt leaves out the bank transfers, which the harness sends all the time.
func (c *chain) transactionsAt(height int64) (txs []*types.Transaction) {
	for _, encoded := range harness.Must(c.Witness.RPC.Block(c.Ctx, &height)).Block.Txs {
		if message, isEthereum := harness.Must(decodeTx(encoded)).GetMsgs()[0].(*evmtypes.MsgEthereumTx); isEthereum {
			txs = append(txs, message.AsTransaction())
		}
	}
	return txs
}
