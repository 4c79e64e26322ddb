package main

import (
	"encoding/json"
	"errors"
	"io"

	"cosmossdk.io/log"
	storetypes "cosmossdk.io/store/types"
	abci "github.com/cometbft/cometbft/abci/types"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	nodeservice "github.com/cosmos/cosmos-sdk/client/grpc/node"
	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/cosmos/cosmos-sdk/server/api"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	"github.com/cosmos/cosmos-sdk/x/auth/ante"
	authkeeper "github.com/cosmos/cosmos-sdk/x/auth/keeper"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	"github.com/cosmos/cosmos-sdk/x/bank"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	consensuskeeper "github.com/cosmos/cosmos-sdk/x/consensus/keeper"
	consensustypes "github.com/cosmos/cosmos-sdk/x/consensus/types"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/staking"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"

	"memiavl/bindings/go/memiavlsdk"
)

type app struct {
	*baseapp.BaseApp
	encoding encoding
	modules  *module.Manager
	staking  *stakingkeeper.Keeper
}

// newApp returns an application that has yet to load a version.
func newApp(logger log.Logger, db dbm.DB, trace io.Writer, appOpts servertypes.AppOptions, options ...func(*baseapp.BaseApp)) *app {
	// With the lines in main.go, this is all that the application knows of memiavl.
	options = append([]func(*baseapp.BaseApp){memiavlsdk.Option(db, appOpts)}, options...)

	a := &app{encoding: newEncoding()}
	a.BaseApp = baseapp.NewBaseApp("example", logger, db, a.encoding.tx.TxDecoder(), options...)
	a.SetCommitMultiStoreTracer(trace)
	a.SetInterfaceRegistry(a.encoding.codec.InterfaceRegistry())
	a.SetTxEncoder(a.encoding.tx.TxEncoder())
	a.addModules()
	a.SetInitChainer(a.initChain)
	a.SetPreBlocker(func(ctx sdk.Context, _ *abci.RequestFinalizeBlock) (*sdk.ResponsePreBlock, error) {
		return a.modules.PreBlock(ctx)
	})
	a.SetBeginBlocker(a.modules.BeginBlock)
	a.SetEndBlocker(a.modules.EndBlock)
	return a
}

func (a *app) addModules() {
	keys := storetypes.NewKVStoreKeys(authtypes.StoreKey, banktypes.StoreKey, stakingtypes.StoreKey, consensustypes.StoreKey)
	a.MountKVStores(keys)
	cdc, authority := a.encoding.codec, authtypes.NewModuleAddress("gov").String()
	permissions := map[string][]string{
		authtypes.FeeCollectorName:     nil,
		stakingtypes.BondedPoolName:    {authtypes.Burner, authtypes.Staking},
		stakingtypes.NotBondedPoolName: {authtypes.Burner, authtypes.Staking},
	}

	params := consensuskeeper.NewKeeper(cdc, runtime.NewKVStoreService(keys[consensustypes.StoreKey]), authority, runtime.EventService{})
	a.SetParamStore(params.ParamsStore)
	accounts := authkeeper.NewAccountKeeper(cdc, runtime.NewKVStoreService(keys[authtypes.StoreKey]),
		authtypes.ProtoBaseAccount, permissions, accountAddresses, sdk.Bech32MainPrefix, authority)
	balances := bankkeeper.NewBaseKeeper(cdc, runtime.NewKVStoreService(keys[banktypes.StoreKey]),
		accounts, nil, authority, a.Logger())
	a.staking = stakingkeeper.NewKeeper(cdc, runtime.NewKVStoreService(keys[stakingtypes.StoreKey]),
		accounts, balances, authority, validatorAddresses, consensusAddresses)

	// Genesis runs in this order, and the validators' transactions need the other modules.
	a.modules = module.NewManager(
		consensus.NewAppModule(cdc, params),
		auth.NewAppModule(cdc, accounts, nil, nil),
		bank.NewAppModule(cdc, balances, accounts, nil),
		staking.NewAppModule(cdc, a.staking, accounts, balances, nil),
		genutil.NewAppModule(accounts, a.staking, a.BaseApp, a.encoding.tx),
	)
	check(a.modules.RegisterServices(module.NewConfigurator(cdc, a.MsgServiceRouter(), a.GRPCQueryRouter())))
	checks, err := ante.NewAnteHandler(ante.HandlerOptions{
		AccountKeeper:   accounts,
		BankKeeper:      balances,
		SignModeHandler: a.encoding.tx.SignModeHandler(),
	})
	check(err)
	a.SetAnteHandler(checks)
}

func (a *app) initChain(ctx sdk.Context, request *abci.RequestInitChain) (*abci.ResponseInitChain, error) {
	var genesis genutiltypes.AppMap
	if err := json.Unmarshal(request.AppStateBytes, &genesis); err != nil {
		return nil, err
	}
	return a.modules.InitGenesis(ctx, a.encoding.codec, genesis)
}

// export returns the loaded version as a genesis for the height after it.
func (a *app) export(modules []string) (servertypes.ExportedApp, error) {
	ctx := a.NewContextLegacy(true, cmtproto.Header{Height: a.LastBlockHeight()})
	genesis, err := a.modules.ExportGenesisForModules(ctx, a.encoding.codec, modules)
	if err != nil {
		return servertypes.ExportedApp{}, err
	}
	state, stateErr := json.Marshal(genesis)
	validators, validatorsErr := staking.WriteValidators(ctx, a.staking)
	return servertypes.ExportedApp{
		AppState:        state,
		Validators:      validators,
		Height:          a.LastBlockHeight() + 1,
		ConsensusParams: a.GetConsensusParams(ctx),
	}, errors.Join(stateErr, validatorsErr)
}

func (a *app) RegisterAPIRoutes(server *api.Server, _ serverconfig.APIConfig) {
	basics.RegisterGRPCGatewayRoutes(server.ClientCtx, server.GRPCGatewayRouter)
	cmtservice.RegisterGRPCGatewayRoutes(server.ClientCtx, server.GRPCGatewayRouter)
}

func (a *app) RegisterTxService(ctx client.Context) {
	authtx.RegisterTxService(a.GRPCQueryRouter(), ctx, a.Simulate, a.encoding.codec.InterfaceRegistry())
}

func (a *app) RegisterTendermintService(ctx client.Context) {
	query := server.NewCometABCIWrapper(a).Query
	cmtservice.RegisterTendermintService(ctx, a.GRPCQueryRouter(), a.encoding.codec.InterfaceRegistry(), query)
}

func (a *app) RegisterNodeService(ctx client.Context, config serverconfig.Config) {
	nodeservice.RegisterNodeService(ctx, a.GRPCQueryRouter(), config)
}
