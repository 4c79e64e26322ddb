package app

import (
	"context"
	"runtime"
	"sync/atomic"

	"cosmossdk.io/log/v2"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/cosmos-sdk/baseapp/txnrunner"
	"github.com/cosmos/cosmos-sdk/client"
	storetypes "github.com/cosmos/cosmos-sdk/store/v2/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	evmrunner "github.com/cosmos/evm/x/vm/runner"
)

const (
	// BlockSTMModule names the logger that reports ConflictMessage.
	BlockSTMModule = "blockstm"
	// ConflictMessage is logged for each block in which an Ethereum transaction ran more than once.
	ConflictMessage = "executed Ethereum transactions again after conflicts"
)

func (a *App) setBlockSTM(txConfig client.TxConfig, keys storeKeys) {
	// Several even on one core, so that transactions can overlap.
	workers := max(4, runtime.GOMAXPROCS(0))
	blockSTM := txnrunner.NewSTMRunner(txConfig.TxDecoder(), keys.all(), workers, true, func(storetypes.MultiStore) string { return Denom })
	evmrunner.SetRunner(a.BaseApp, conflictReporter{blockSTM, a.Logger().With(log.ModuleKey, BlockSTMModule)})
}

// conflictReporter shows that blocks run in parallel, which by design no result does.
type conflictReporter struct {
	runner sdk.TxRunner
	logger log.Logger
}

func (r conflictReporter) Run(ctx context.Context, state storetypes.MultiStore, txs [][]byte, deliver sdk.DeliverTxFunc) ([]*abci.ExecTxResult, error) {
	var repeats atomic.Int64
	hasRun := make([]atomic.Bool, len(txs))
	results, err := r.runner.Run(ctx, state, txs,
		func(encoded []byte, tx sdk.Tx, state storetypes.MultiStore, index int, cache map[string]any) *abci.ExecTxResult {
			if hasRun[index].Swap(true) && tx != nil && isEthereum(tx) {
				repeats.Add(1)
			}
			return deliver(encoded, tx, state, index, cache)
		})
	if repeats.Load() > 0 {
		r.logger.Info(ConflictMessage, "transactions", len(txs), "repeats", repeats.Load())
	}
	return results, err
}
