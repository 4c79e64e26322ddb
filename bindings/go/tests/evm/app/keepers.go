package app

import (
	"cosmossdk.io/log/v2"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/runtime"
	storetypes "github.com/cosmos/cosmos-sdk/store/v2/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authkeeper "github.com/cosmos/cosmos-sdk/x/auth/keeper"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	bankkeeper "github.com/cosmos/cosmos-sdk/x/bank/keeper"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	consensuskeeper "github.com/cosmos/cosmos-sdk/x/consensus/keeper"
	consensustypes "github.com/cosmos/cosmos-sdk/x/consensus/types"
	stakingkeeper "github.com/cosmos/cosmos-sdk/x/staking/keeper"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/cosmos/evm/encoding/address"
	feemarketkeeper "github.com/cosmos/evm/x/feemarket/keeper"
	feemarkettypes "github.com/cosmos/evm/x/feemarket/types"
	evmkeeper "github.com/cosmos/evm/x/vm/keeper"
	evmtypes "github.com/cosmos/evm/x/vm/types"
)

type storeKeys struct {
	persistent map[string]*storetypes.KVStoreKey
	objects    map[string]*storetypes.ObjectStoreKey
}

func newStoreKeys() storeKeys {
	return storeKeys{
		storetypes.NewKVStoreKeys(authtypes.StoreKey, banktypes.StoreKey, stakingtypes.StoreKey,
			consensustypes.StoreKey, feemarkettypes.StoreKey, evmtypes.StoreKey),
		storetypes.NewObjectStoreKeys(banktypes.ObjectStoreKey, evmtypes.ObjectKey),
	}
}

func (keys storeKeys) all() (all []storetypes.StoreKey) {
	for _, key := range keys.persistent {
		all = append(all, key)
	}
	for _, key := range keys.objects {
		all = append(all, key)
	}
	return all
}

type keepers struct {
	accounts  authkeeper.AccountKeeper
	bank      bankkeeper.BaseKeeper
	staking   *stakingkeeper.Keeper
	consensus consensuskeeper.Keeper
	feeMarket feemarketkeeper.Keeper
	evm       *evmkeeper.Keeper
}

func newKeepers(cdc codec.Codec, keys storeKeys, logger log.Logger) (k keepers) {
	// Nobody has its key, so the parameters stay those of the genesis.
	authority := authtypes.NewModuleAddress("gov")
	permissions := map[string][]string{
		authtypes.FeeCollectorName:     nil,
		stakingtypes.BondedPoolName:    {authtypes.Burner, authtypes.Staking},
		stakingtypes.NotBondedPoolName: {authtypes.Burner, authtypes.Staking},
		evmtypes.ModuleName:            {authtypes.Minter, authtypes.Burner},
	}
	kv := keys.persistent

	k.accounts = authkeeper.NewAccountKeeper(cdc, runtime.NewKVStoreService(kv[authtypes.StoreKey]), authtypes.ProtoBaseAccount,
		permissions, address.NewEvmCodec(sdk.Bech32PrefixAccAddr), sdk.Bech32PrefixAccAddr, authority.String())
	k.bank = bankkeeper.NewBaseKeeper(cdc, runtime.NewKVStoreService(kv[banktypes.StoreKey]), k.accounts, nil,
		authority.String(), logger).WithObjStoreKey(keys.objects[banktypes.ObjectStoreKey])
	k.staking = stakingkeeper.NewKeeper(cdc, runtime.NewKVStoreService(kv[stakingtypes.StoreKey]), k.accounts, k.bank,
		authority.String(), address.NewEvmCodec(sdk.Bech32PrefixValAddr), address.NewEvmCodec(sdk.Bech32PrefixConsAddr))
	k.consensus = consensuskeeper.NewKeeper(cdc, runtime.NewKVStoreService(kv[consensustypes.StoreKey]),
		authority.String(), runtime.EventService{})
	k.feeMarket = feemarketkeeper.NewKeeper(cdc, authority, kv[feemarkettypes.StoreKey])
	k.evm = evmkeeper.NewKeeper(cdc, kv[evmtypes.StoreKey], keys.objects[evmtypes.ObjectKey], keys.all(), authority,
		k.accounts, k.bank, k.staking, k.feeMarket, &k.consensus, nil, EVMChainID, "")
	// Otherwise all transactions would conflict, on the fee collector's balance.
	k.evm.EnableVirtualFeeCollection()
	return k
}
