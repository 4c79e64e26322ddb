package memiavlsdk

import (
	"io"

	"cosmossdk.io/log"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/runtime"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
)

func build(builder *runtime.AppBuilder, db dbm.DB, option func(*baseapp.BaseApp)) *runtime.App {
	return builder.Build(db, nil, option)
}

func appCreator(create func(log.Logger, dbm.DB, servertypes.AppOptions) servertypes.Application) servertypes.AppCreator {
	return func(logger log.Logger, db dbm.DB, _ io.Writer, appOpts servertypes.AppOptions) servertypes.Application {
		return create(logger, db, appOpts)
	}
}
