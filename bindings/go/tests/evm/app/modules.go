package app

import (
	"encoding/json"

	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	"github.com/cosmos/cosmos-sdk/x/bank"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/staking"
	evmencoding "github.com/cosmos/evm/encoding"
	evmconfig "github.com/cosmos/evm/server/config"
	"github.com/cosmos/evm/x/feemarket"
	"github.com/cosmos/evm/x/vm"
	evmtypes "github.com/cosmos/evm/x/vm/types"
)

const (
	// EVMChainID is the one that the JSON-RPC server assumes if app.toml names none.
	EVMChainID = evmconfig.DefaultEVMChainID
	// Denom is the coin that is staked, and the EVM's wei.
	Denom = "stake"
)

// Basics gives the default genesis, which lacks only accounts and validators.
var Basics = module.NewBasicManager(
	auth.AppModuleBasic{},
	bankBasic{},
	staking.AppModuleBasic{},
	consensus.AppModuleBasic{},
	feemarket.AppModuleBasic{},
	evmBasic{},
	genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
)

// NewEncoding returns codecs that know the messages of all modules.
func NewEncoding() evmencoding.Config {
	encoding := evmencoding.MakeConfig(EVMChainID)
	Basics.RegisterInterfaces(encoding.InterfaceRegistry)
	return encoding
}

// newModules lists the modules in the order in which they run, at the genesis and in a block.
func (a *App) newModules(encoding evmencoding.Config) (*module.Manager, vm.AppModule) {
	cdc := encoding.Codec
	evmModule := vm.NewAppModule(a.evm, a.accounts, a.bank, a.accounts.AddressCodec())
	return module.NewManager(
		auth.NewAppModule(cdc, a.accounts, nil, nil),
		bank.NewAppModule(cdc, a.bank, a.accounts, nil),
		staking.NewAppModule(cdc, a.staking, a.accounts, a.bank, nil),
		consensus.NewAppModule(cdc, a.consensus),
		feemarket.NewAppModule(a.feeMarket),
		evmModule,
		genutil.NewAppModule(a.accounts, a.staking, a, encoding.TxConfig),
	), evmModule
}

type bankBasic struct{ bank.AppModuleBasic }

// DefaultGenesis describes the coin, because the EVM takes its decimals from there.
func (bankBasic) DefaultGenesis(cdc codec.JSONCodec) json.RawMessage {
	genesis := banktypes.DefaultGenesisState()
	genesis.DenomMetadata = []banktypes.Metadata{{
		Name: "Ether", Symbol: "ETH", Base: Denom, Display: "ether",
		DenomUnits: []*banktypes.DenomUnit{{Denom: Denom}, {Denom: "ether", Exponent: 18}},
	}}
	return cdc.MustMarshalJSON(genesis)
}

type evmBasic struct{ vm.AppModuleBasic }

func (evmBasic) DefaultGenesis(cdc codec.JSONCodec) json.RawMessage {
	genesis := evmtypes.DefaultGenesisState()
	genesis.Params.EvmDenom = Denom
	genesis.Params.ExtendedDenomOptions = &evmtypes.ExtendedDenomOptions{ExtendedDenom: Denom}
	return cdc.MustMarshalJSON(genesis)
}
