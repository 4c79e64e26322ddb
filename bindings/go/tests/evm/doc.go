// Package evm tests a chain of EVM nodes that run Block-STM, some on memiavl and some on the stock
// store. Run it with make test-evm.
//
// Its module has the versions of cosmos/evm, with SDK 0.54.
package evm
