package main

import (
	"io"

	"cosmossdk.io/log"
	"github.com/cometbft/cometbft/crypto"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	cryptocodec "github.com/cosmos/cosmos-sdk/crypto/codec"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
)

// loadTestnetApp is for in-place-testnet, which replaces the validators only in CometBFT's data.
func loadTestnetApp(logger log.Logger, db dbm.DB, trace io.Writer, appOpts servertypes.AppOptions) servertypes.Application {
	a := loadApp(logger, db, trace, appOpts).(*app)
	// What this writes is committed with the next block.
	ctx := a.NewUncachedContext(true, cmtproto.Header{})
	a.unseatValidators(ctx)
	a.seatValidator(ctx, appOpts.Get(server.KeyNewOpAddr).(string), appOpts.Get(server.KeyUserPubKey).(crypto.PubKey))
	return a
}

func (a *app) unseatValidators(ctx sdk.Context) {
	validators, err := a.staking.GetAllValidators(ctx)
	check(err)
	for _, validator := range validators {
		operator, err := validatorAddresses.StringToBytes(validator.OperatorAddress)
		check(err)
		check(a.staking.DeleteValidatorByPowerIndex(ctx, validator))
		check(a.staking.DeleteLastValidatorPower(ctx, operator))
	}
}

func (a *app) seatValidator(ctx sdk.Context, account string, consensusKey crypto.PubKey) {
	operator, err := accountAddresses.StringToBytes(account)
	check(err)
	key, err := cryptocodec.FromCmtPubKeyInterface(consensusKey)
	check(err)
	validator, err := stakingtypes.NewValidator(sdk.ValAddress(operator).String(), key, stakingtypes.Description{Moniker: "testnet"})
	check(err)
	validator, _ = validator.UpdateStatus(stakingtypes.Bonded).AddTokensFromDel(sdk.DefaultPowerReduction)
	check(a.staking.SetValidator(ctx, validator))
	check(a.staking.SetValidatorByConsAddr(ctx, validator))
	check(a.staking.SetValidatorByPowerIndex(ctx, validator))
}
