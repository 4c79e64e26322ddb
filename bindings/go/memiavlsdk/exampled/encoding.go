package main

import (
	"cosmossdk.io/x/tx/signing"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/codec/address"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	"github.com/cosmos/cosmos-sdk/std"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	"github.com/cosmos/cosmos-sdk/x/auth"
	authtx "github.com/cosmos/cosmos-sdk/x/auth/tx"
	vestingtypes "github.com/cosmos/cosmos-sdk/x/auth/vesting/types"
	"github.com/cosmos/cosmos-sdk/x/bank"
	"github.com/cosmos/cosmos-sdk/x/consensus"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/cosmos/cosmos-sdk/x/staking"
	"github.com/cosmos/gogoproto/proto"
)

var (
	accountAddresses   = address.NewBech32Codec(sdk.Bech32PrefixAccAddr)
	validatorAddresses = address.NewBech32Codec(sdk.Bech32PrefixValAddr)
	consensusAddresses = address.NewBech32Codec(sdk.Bech32PrefixConsAddr)

	basics = module.NewBasicManager(
		auth.AppModuleBasic{},
		bank.AppModuleBasic{},
		staking.AppModuleBasic{},
		consensus.AppModuleBasic{},
		genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
	)
)

type encoding struct {
	codec *codec.ProtoCodec
	tx    client.TxConfig
}

func newEncoding() encoding {
	registry, err := codectypes.NewInterfaceRegistryWithOptions(codectypes.InterfaceRegistryOptions{
		ProtoFiles:     proto.HybridResolver,
		SigningOptions: signing.Options{AddressCodec: accountAddresses, ValidatorAddressCodec: validatorAddresses},
	})
	check(err)
	std.RegisterInterfaces(registry)
	basics.RegisterInterfaces(registry)
	// A genesis may have vesting accounts.
	vestingtypes.RegisterInterfaces(registry)
	cdc := codec.NewProtoCodec(registry)
	return encoding{cdc, authtx.NewTxConfig(cdc, authtx.DefaultSignModes)}
}
