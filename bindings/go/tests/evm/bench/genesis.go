package main

import (
	"encoding/json"

	"cosmossdk.io/math"
	"github.com/cosmos/cosmos-sdk/crypto/keys/ed25519"
	sdk "github.com/cosmos/cosmos-sdk/types"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	banktypes "github.com/cosmos/cosmos-sdk/x/bank/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	evmtypes "github.com/cosmos/evm/x/vm/types"

	"memiavl/bindings/go/tests/evm/app"
)

var (
	// The EVM looks up the proposer of each block, so the chain needs a validator.
	validatorSecret = ed25519.GenPrivKeyFromSecret([]byte("validator"))
	validatorKey    = validatorSecret.PubKey()
	// funds is what each user has, of the coin and of the token.
	funds = math.NewIntWithDecimal(1000, 18)
)

// genesisState returns the application's part of the genesis.
func genesisState(p population) ([]byte, error) {
	cdc := app.NewEncoding().Codec
	state := app.Basics.DefaultGenesis(cdc)
	var (
		bank    banktypes.GenesisState
		staking stakingtypes.GenesisState
		evm     evmtypes.GenesisState
	)
	cdc.MustUnmarshalJSON(state[banktypes.ModuleName], &bank)
	cdc.MustUnmarshalJSON(state[stakingtypes.ModuleName], &staking)
	cdc.MustUnmarshalJSON(state[evmtypes.ModuleName], &evm)

	users, coins := p.addresses(), sdk.NewCoins(sdk.NewCoin(app.Denom, funds))
	accounts := authtypes.GenesisAccounts{authtypes.NewBaseAccount(tokenAddress.Bytes(), nil, 0, 1)}
	for _, user := range users[:p.Accounts] {
		address := sdk.AccAddress(user.Bytes())
		accounts = append(accounts, authtypes.NewBaseAccount(address, nil, uint64(len(accounts)), 0))
		bank.Balances = append(bank.Balances, banktypes.Balance{Address: address.String(), Coins: coins})
	}

	token, err := tokenAccount(users[:p.Holders], funds.BigInt())
	if err != nil {
		return nil, err
	}
	evm.Accounts = append(evm.Accounts, token)

	validator, err := stakingtypes.NewValidator(sdk.ValAddress(validatorKey.Address()).String(), validatorKey, stakingtypes.Description{})
	if err != nil {
		return nil, err
	}
	validator.Status, validator.Tokens, validator.DelegatorShares = stakingtypes.Bonded, sdk.DefaultPowerReduction, math.LegacyOneDec()
	staking.Validators = append(staking.Validators, validator)
	bank.Balances = append(bank.Balances, banktypes.Balance{
		Address: authtypes.NewModuleAddress(stakingtypes.BondedPoolName).String(),
		Coins:   sdk.NewCoins(sdk.NewCoin(app.Denom, validator.Tokens)),
	})

	state[authtypes.ModuleName] = cdc.MustMarshalJSON(authtypes.NewGenesisState(authtypes.DefaultParams(), accounts))
	state[banktypes.ModuleName] = cdc.MustMarshalJSON(&bank)
	state[stakingtypes.ModuleName] = cdc.MustMarshalJSON(&staking)
	state[evmtypes.ModuleName] = cdc.MustMarshalJSON(&evm)
	return json.Marshal(state)
}
