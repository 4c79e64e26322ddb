package evm

import (
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	. "github.com/ethereum/go-ethereum/core/vm"
)

// clockCode is 0x425f5260205ff3. It returns block.timestamp.
var clockCode = assemble(TIMESTAMP, PUSH0, MSTORE, PUSH1, 32, PUSH0, RETURN)

// ledgerCode takes a slot and a value, and stores that; zero deletes it. It counts its calls in slot
// 0, so any two of them conflict. It logs and returns the count.
var ledgerCode = assemble(
	PUSH1, 32, CALLDATALOAD, PUSH0, CALLDATALOAD, SSTORE,
	PUSH0, SLOAD, PUSH1, 1, ADD, DUP1, PUSH0, SSTORE,
	PUSH0, MSTORE, PUSH1, 32, PUSH0, LOG0, PUSH1, 32, PUSH0, RETURN,
)

// swapCode takes a deadline, and reverts if the block is later. Otherwise it stores block.timestamp
// in slot 0, and returns it.
var swapCode = assemble(
	PUSH0, CALLDATALOAD, TIMESTAMP, GT, PUSH1, 17, JUMPI,
	TIMESTAMP, PUSH0, SSTORE, TIMESTAMP, PUSH0, MSTORE, PUSH1, 32, PUSH0, RETURN,
	JUMPDEST, PUSH0, PUSH0, REVERT,
)

func assemble(program ...OpCode) (code []byte) {
	for _, op := range program {
		code = append(code, byte(op))
	}
	return code
}

// creation returns the data of a transaction that deploys the code.
func creation(code []byte) []byte {
	const ownLength = 9
	return append(assemble(PUSH1, OpCode(len(code)), DUP1, PUSH1, ownLength, PUSH0, CODECOPY, PUSH0, RETURN), code...)
}

func word(value int64) common.Hash { return common.BigToHash(big.NewInt(value)) }

func words(values ...int64) (data []byte) {
	for _, value := range values {
		data = append(data, word(value).Bytes()...)
	}
	return data
}
