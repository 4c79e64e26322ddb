//go:build sharedtests

// The tests of the first generation need this; scripts/store-v2.sh puts them here.

package memiavlsdk

import (
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/runtime"
)

func build(builder *runtime.AppBuilder, db dbm.DB, option func(*baseapp.BaseApp)) *runtime.App {
	return builder.Build(db, option)
}
