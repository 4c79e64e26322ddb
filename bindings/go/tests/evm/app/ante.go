package app

import (
	"slices"

	"github.com/cosmos/cosmos-sdk/client"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/x/auth/ante"
	evmante "github.com/cosmos/evm/ante/evm"
	evmtypes "github.com/cosmos/evm/x/vm/types"
)

// setAnteHandler does without the complete handler of cosmos/evm, which needs IBC.
func (a *App) setAnteHandler(txConfig client.TxConfig) error {
	cosmos, err := ante.NewAnteHandler(ante.HandlerOptions{
		AccountKeeper:   a.accounts,
		BankKeeper:      a.bank,
		SignModeHandler: txConfig.SignModeHandler(),
	})
	if err != nil {
		return err
	}
	a.SetAnteHandler(func(ctx sdk.Context, tx sdk.Tx, simulate bool) (sdk.Context, error) {
		if !isEthereum(tx) {
			return cosmos(ctx, tx, simulate)
		}
		evmParams, feeParams := a.evm.GetParams(ctx), a.feeMarket.GetParams(ctx)
		ethereum := evmante.NewEVMMonoDecorator(a.accounts, a.feeMarket, a.evm, 0, &evmParams, &feeParams)
		return sdk.ChainAnteDecorators(ethereum)(ctx, tx, simulate)
	})
	return nil
}

func isEthereum(tx sdk.Tx) bool {
	return slices.ContainsFunc(tx.GetMsgs(), func(message sdk.Msg) bool {
		_, is := message.(*evmtypes.MsgEthereumTx)
		return is
	})
}
