package evm

import (
	"encoding/json"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// answer has the result of a question, or its error.
type answer struct{ result, failure string }

func (n *node) answer(q question) answer {
	var result json.RawMessage
	if err := n.client.CallContext(n.Ctx, &result, q.method, q.params...); err != nil {
		return answer{failure: err.Error()}
	}
	return answer{result: string(result)}
}

// compareAnswers asks a node about every modelled height. It must give the witness's answers, byte
// for byte.
func (c *chain) compareAnswers(n *node) {
	c.T.Helper()
	c.awaitOld(c.witness)
	c.awaitOld(n)
	compared := map[string]int{}
	for _, b := range c.blocks[1:] {
		for _, q := range c.questionsAbout(b) {
			request := q.method + string(harness.Must(json.Marshal(q.params)))
			require.Equal(c.T, c.stockAnswer(request, q), n.answer(q), "%s at height %d: %s", n.Name, b.height, request)
			compared[q.method]++
		}
	}
	c.T.Logf("%s gives the same answers at %d heights: %v", n.Name, c.lastHeight(), compared)
}

// stockAnswer asks the witness once, and checks its answer against the model.
func (c *chain) stockAnswer(request string, q question) answer {
	c.T.Helper()
	got, isKnown := c.stockAnswers[request]
	if isKnown {
		return got
	}
	got = c.witness.answer(q)
	if q.isRight == nil {
		require.Contains(c.T, got.failure, "execution reverted", "%s gives %+v", request, got)
	} else {
		require.True(c.T, got.failure == "" && q.isRight([]byte(got.result)), "the stock store answers %s with %+v", request, got)
	}
	c.stockAnswers[request] = got
	return got
}

// awaitOld waits until the modelled heights are in a node's past, and in its index of transactions.
func (c *chain) awaitOld(n *node) {
	c.T.Helper()
	c.AwaitLaterSecond(n.Node, c.lastHeight())
	last := c.blocks[c.lastHeight()].executed[0].hash
	c.Await(n.Name+" has indexed the last block", func() bool {
		var receipt map[string]any
		return n.client.CallContext(c.Ctx, &receipt, "eth_getTransactionReceipt", last) == nil && receipt != nil
	})
}
