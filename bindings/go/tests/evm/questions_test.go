package evm

import (
	"bytes"
	"encoding/json"
	"slices"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/params"
)

// question is a JSON-RPC request about an old height.
type question struct {
	method string
	params []any
	// isRight judges the result by the model. It is nil if the call must revert.
	isRight func(result json.RawMessage) bool
}

func ask(method string, isRight func(json.RawMessage) bool, params ...any) question {
	return question{method, params, isRight}
}

func (c *chain) questionsAbout(b block) []question {
	at, from := hexutil.Uint64(b.height), c.accounts[0].address
	call := func(to *common.Address, data []byte) map[string]any {
		return map[string]any{"from": from, "to": to, "data": hexutil.Bytes(data)}
	}
	questions := []question{
		ask("eth_call", returns(words(b.time)), call(nil, clockCode), at),
		ask("eth_getBalance", satisfies(func(wei hexutil.Uint64) bool { return int64(wei) == b.paid }), payee, at),
	}
	// Most blocks have only bank transfers, and a sample of those is enough.
	if b.height < c.deployed || len(b.executed) == 0 && b.height%4 != 0 {
		return questions
	}

	slot := 1 + b.height%ledgerSlots
	write, inTime, late := call(&c.ledger, words(slot, 7)), call(&c.swap, words(b.time)), call(&c.swap, words(b.time-1))
	runsCode := satisfies(func(gas hexutil.Uint64) bool { return uint64(gas) > params.TxGas })
	questions = append(questions,
		ask("eth_call", returns(words(b.slots[0]+1)), write, at),
		ask("eth_call", returns(words(b.time)), inTime, at),
		ask("eth_call", nil, late, at),
		ask("eth_estimateGas", runsCode, write, at),
		ask("eth_estimateGas", runsCode, inTime, at),
		// This account pays fees.
		ask("eth_getBalance", satisfies(func(wei *hexutil.Big) bool { return wei.ToInt().Sign() > 0 }), from, at),
		ask("eth_getStorageAt", returns(words(b.slots[slot])), c.ledger, word(slot), at),
		ask("eth_getProof", provesSlots(b), c.ledger, slotKeys(b), at),
		ask("debug_traceCall", tracesSteps(execution{output: words(b.time)}), inTime, at, stepTracer),
	)
	if len(b.executed) > 0 {
		// Each trace runs the transactions before it again, so two are enough.
		first, middle := b.executed[0], b.executed[len(b.executed)/3]
		questions = append(questions,
			ask("debug_traceTransaction", tracesSteps(first), first.hash, stepTracer),
			ask("debug_traceTransaction", tracesSteps(middle), middle.hash, stepTracer),
			ask("debug_traceBlockByNumber", tracesCalls(b.executed), at, callTracer),
		)
	}
	return questions
}

// A trace gives up after five seconds by default, which a busy machine can exceed.
var (
	stepTracer = map[string]any{"timeout": "5m"}
	callTracer = map[string]any{"timeout": "5m", "tracer": "callTracer"}
)

func satisfies[T any](holds func(T) bool) func(json.RawMessage) bool {
	return func(result json.RawMessage) bool {
		var decoded T
		return string(result) != "null" && json.Unmarshal(result, &decoded) == nil && holds(decoded)
	}
}

func returns(output []byte) func(json.RawMessage) bool {
	return satisfies(func(got hexutil.Bytes) bool { return bytes.Equal(got, output) })
}

func slotKeys(b block) (keys []common.Hash) {
	for slot := range b.slots {
		keys = append(keys, word(int64(slot)))
	}
	return keys
}

// provesSlots wants two steps in each proof: from the key to its store, and from there to the app hash.
func provesSlots(b block) func(json.RawMessage) bool {
	return satisfies(func(account struct {
		AccountProof []hexutil.Bytes
		StorageProof []struct {
			Value hexutil.Uint64
			Proof []hexutil.Bytes
		}
	}) bool {
		var values []int64
		for _, slot := range account.StorageProof {
			if len(slot.Proof) == 2 {
				values = append(values, int64(slot.Value))
			}
		}
		return len(account.AccountProof) == 2 && slices.Equal(values, b.slots[:])
	})
}

func tracesSteps(want execution) func(json.RawMessage) bool {
	return satisfies(func(trace struct {
		Failed      bool
		ReturnValue hexutil.Bytes
		StructLogs  []json.RawMessage
	}) bool {
		isTransfer := want.output == nil && !want.reverted
		return trace.Failed == want.reverted && bytes.Equal(trace.ReturnValue, want.output) && (len(trace.StructLogs) == 0) == isTransfer
	})
}

func tracesCalls(want []execution) func(json.RawMessage) bool {
	type trace struct {
		Result *struct {
			Output hexutil.Bytes
			Error  string
		}
	}
	return satisfies(func(traces []trace) bool {
		return slices.EqualFunc(traces, want, func(got trace, want execution) bool {
			return got.Result != nil && (got.Result.Error != "") == want.reverted && bytes.Equal(got.Result.Output, want.output)
		})
	})
}
