package evm

import (
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/stretchr/testify/require"
)

// block is what the test knows of a height without asking any store. It tells right answers from
// answers that are merely equal.
type block struct {
	height, time int64
	executed     []execution
	// The state after the block. Slot 0 is the ledger's count of calls.
	slots [1 + ledgerSlots]int64
	paid  int64
}

// execution is a transaction, and what it should have returned.
type execution struct {
	hash     common.Hash
	output   []byte
	reverted bool
}

func (c *chain) lastHeight() int64 { return int64(len(c.blocks)) - 1 }

// addBlock models the next height, which has these Ethereum transactions.
func (c *chain) addBlock(txs []*types.Transaction) {
	b := c.blocks[c.lastHeight()]
	b.height++
	b.time, b.executed = c.BlockTime(b.height).Unix(), nil
	for _, tx := range txs {
		argument := func(index int) int64 { return new(big.Int).SetBytes(tx.Data()[32*index:][:32]).Int64() }
		result := execution{hash: tx.Hash()}
		switch to := tx.To(); {
		case to == nil:
			result.output = tx.Data()[len(creation(nil)):]
		case *to == c.ledger:
			b.slots[argument(0)] = argument(1)
			b.slots[0]++
			result.output = words(b.slots[0])
		case *to == c.swap && b.time > argument(0):
			result.reverted = true
		case *to == c.swap:
			result.output = words(b.time)
		default:
			b.paid += tx.Value().Int64()
		}
		b.executed = append(b.executed, result)
	}
	c.blocks = append(c.blocks, b)
}

// checkVariety fails if the blocks were too dull for the comparisons to mean much.
func (c *chain) checkVariety() {
	var transactions, largest, deletions int
	times := map[int64]bool{}
	for height := c.deployed; height <= c.lastHeight(); height++ {
		b := c.blocks[height]
		transactions, largest, times[b.time] = transactions+len(b.executed), max(largest, len(b.executed)), true
		for slot, value := range b.slots {
			if value == 0 && c.blocks[height-1].slots[slot] != 0 {
				deletions++
			}
		}
	}
	require.Greater(c.T, largest, 1, "the most transactions in a block")
	require.Positive(c.T, deletions, "deleted slots")
	require.Greater(c.T, len(times), 1, "values of block.timestamp")
	c.T.Logf("%d Ethereum transactions, up to %d in a block, %d deleted slots, %d values of block.timestamp",
		transactions, largest, deletions, len(times))
}
