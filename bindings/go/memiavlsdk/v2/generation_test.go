//go:build sharedtests

// The tests of the first generation need this; scripts/store-v2.sh puts them here.

package memiavlsdk

import (
	"cosmossdk.io/log/v2"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/runtime"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
)

func build(builder *runtime.AppBuilder, db dbm.DB, option func(*baseapp.BaseApp)) *runtime.App {
	return builder.Build(db, option)
}

func appCreator(create func(log.Logger, dbm.DB, servertypes.AppOptions) servertypes.Application) servertypes.AppCreator {
	return create
}
