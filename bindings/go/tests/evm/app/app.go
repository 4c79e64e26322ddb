// Package app is a small EVM chain, made of the modules of cosmos/evm, that executes its blocks with
// Block-STM. Its options choose between memiavl and the stock store.
//
// cosmos/evm keeps its configuration in globals that can be set once, so a process can run one App.
package app

import (
	"encoding/json"
	"errors"

	"cosmossdk.io/log/v2"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	evmmempool "github.com/cosmos/evm/mempool"

	"memiavl/bindings/go/memiavlsdk/v2"
)

// App can be served by the start command of cosmos/evm, or driven through ABCI.
type App struct {
	*baseapp.BaseApp
	keepers
	mempool *evmmempool.Mempool
}

// New returns the application at its latest height.
func New(logger log.Logger, db dbm.DB, appOpts servertypes.AppOptions, options ...func(*baseapp.BaseApp)) (*App, error) {
	options = append([]func(*baseapp.BaseApp){memiavlsdk.Option(db, appOpts)}, options...)
	encoding := NewEncoding()
	a := &App{BaseApp: baseapp.NewBaseApp("evm", logger, db, encoding.TxConfig.TxDecoder(), options...)}
	a.SetInterfaceRegistry(encoding.InterfaceRegistry)
	a.SetTxEncoder(encoding.TxConfig.TxEncoder())

	keys := newStoreKeys()
	a.MountKVStores(keys.persistent)
	a.MountObjectStores(keys.objects)
	a.keepers = newKeepers(encoding.Codec, keys, logger)
	a.SetParamStore(a.consensus.ParamsStore)

	modules, evmModule := a.newModules(encoding)
	if err := modules.RegisterServices(module.NewConfigurator(encoding.Codec, a.MsgServiceRouter(), a.GRPCQueryRouter())); err != nil {
		return nil, err
	}
	a.SetInitChainer(func(ctx sdk.Context, request *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
		var genesis map[string]json.RawMessage
		if err := json.Unmarshal(request.AppStateBytes, &genesis); err != nil {
			return nil, err
		}
		return modules.InitGenesis(ctx, encoding.Codec, genesis)
	})
	a.SetPreBlocker(func(ctx sdk.Context, _ *abci.RequestFinalizeBlock) (*sdk.ResponsePreBlock, error) {
		return modules.PreBlock(ctx)
	})
	a.SetBeginBlocker(modules.BeginBlock)
	a.SetEndBlocker(modules.EndBlock)
	if err := a.setAnteHandler(encoding.TxConfig); err != nil {
		return nil, err
	}
	a.setMempool(encoding.TxConfig, appOpts)
	a.setBlockSTM(encoding.TxConfig, keys)

	if err := a.LoadLatestVersion(); err != nil {
		return nil, err
	}
	// Queries may come before the first block after a restart.
	evmModule.HydrateGlobals(a.NewContextLegacy(true, cmtproto.Header{Height: a.LastBlockHeight()}))
	return a, nil
}

// Close stops the mempool first, because that reads the store in the background.
func (a *App) Close() error {
	return errors.Join(a.mempool.Close(), a.BaseApp.Close())
}
