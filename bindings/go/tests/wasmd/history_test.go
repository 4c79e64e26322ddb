package wasmd

import (
	"fmt"
	"slices"

	"cosmossdk.io/store/rootmulti"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cometbft/cometbft/rpc/client"
	"github.com/cosmos/cosmos-sdk/types/address"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

func (c *chain) importHistory(n *harness.Node, importTool string) {
	last := c.ImportHistory(n, importTool)
	c.useQueue(n)
	c.checkHistory(n, last)
}

// checkHistory has a node prove its state at every height up to last, and answer queries on it.
func (c *chain) checkHistory(n *harness.Node, last int64) {
	balance := slices.Concat(banktypes.BalancesPrefix.Bytes(), address.MustLengthPrefix(c.Senders[0].Address), []byte("stake"))
	// Baseapp gives no proof of height 1.
	for height := int64(2); height <= last; height++ {
		c.prove(n, height, banktypes.StoreKey, balance)
		if height >= c.upgradeHeight {
			c.checkAddedStore(n, height)
		}
	}
	for height := range c.queue.sums {
		c.checkQueue(n, height)
	}
	c.compareAnswers(n, last)
}

// prove returns a key's value. Its proof must hold for the signed app hash, and be the witness's.
func (c *chain) prove(n *harness.Node, height int64, store string, key []byte) []byte {
	c.T.Helper()
	what := fmt.Sprintf("%s, key %q of %s at height %d", n.Name, key, store, height)
	appHash, options := c.AppHash(height), client.ABCIQueryOptions{Height: height, Prove: true}
	answer := harness.Must(n.RPC.ABCIQueryWithOptions(c.Ctx, "/store/"+store+"/key", key, options)).Response
	require.True(c.T, answer.IsOK(), "%s: %s", what, answer.Log)

	path := merkle.KeyPath{}.AppendKey([]byte(store), merkle.KeyEncodingURL).AppendKey(key, merkle.KeyEncodingHex)
	require.NoError(c.T, rootmulti.DefaultProofRuntime().VerifyValue(answer.ProofOps, appHash, path.String(), answer.Value), what)
	require.Equal(c.T, harness.Must(c.Witness.RPC.ABCIQueryWithOptions(c.Ctx, "/store/"+store+"/key", key, options)).Response, answer, what)
	return answer.Value
}
