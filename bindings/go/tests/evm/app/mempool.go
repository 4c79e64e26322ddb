package app

import (
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	sdkmempool "github.com/cosmos/cosmos-sdk/types/mempool"
	evmmempool "github.com/cosmos/evm/mempool"
	evmserver "github.com/cosmos/evm/server"
)

// setMempool installs the mempool of cosmos/evm, which its JSON-RPC server requires. It reads the
// store from its own goroutines while blocks are committed.
func (a *App) setMempool(txConfig client.TxConfig, appOpts servertypes.AppOptions) {
	logger := a.Logger()
	rechecker := func() *evmmempool.TxRechecker {
		return evmmempool.NewTxRechecker(a.AnteHandler(), evmmempool.NewTxEncoder(txConfig))
	}
	const unlimited = 0
	a.mempool = evmmempool.NewMempool(a.CreateQueryContext, logger, a.evm, a.feeMarket, txConfig, rechecker(), rechecker(),
		evmserver.ResolveMempoolConfig(a.AnteHandler(), appOpts, logger), unlimited)
	a.SetMempool(a.mempool)
	a.SetCheckTxHandler(a.mempool.NewCheckTxHandler(a.TxDecode, evmserver.GetMempoolCheckTxTimeout(appOpts, logger)))
	a.SetInsertTxHandler(a.mempool.NewInsertTxHandler(a.TxDecode))
	a.SetReapTxsHandler(a.mempool.NewReapTxsHandler())
	a.SetPrepareProposal(baseapp.NewDefaultProposalHandler(a.mempool, trustMempool{a.BaseApp}).PrepareProposalHandler())
	a.SetProcessProposal(baseapp.NoOpProcessProposal())
}

// GetMempool is for the JSON-RPC server.
func (a *App) GetMempool() sdkmempool.ExtMempool { return a.mempool }

// trustMempool proposes transactions without running the ante handler, as the mempool has done that.
type trustMempool struct{ *baseapp.BaseApp }

func (t trustMempool) PrepareProposalVerifyTx(tx sdk.Tx) ([]byte, error) { return t.TxEncode(tx) }
