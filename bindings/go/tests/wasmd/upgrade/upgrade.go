// Package upgrade is a release of the test's chain that adds a store, and writes to it in every block.
package upgrade

import (
	"context"
	"fmt"

	storetypes "cosmossdk.io/store/types"
	upgradetypes "cosmossdk.io/x/upgrade/types"
	"github.com/CosmWasm/wasmd/app"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"github.com/cosmos/cosmos-sdk/types/module"
)

const (
	// Name is that of the upgrade plan.
	Name = "add-a-store"
	// Flag makes a node act as this release, which spares the test a second binary.
	Flag = "upgraded"

	Store = "added"
	// FirstKey holds the height of the upgrade, and LatestKey that of the last block.
	FirstKey, LatestKey = "first", "latest"
)

// Install changes an application that has yet to load a version.
func Install(a *app.WasmApp) error {
	key := storetypes.NewKVStoreKey(Store)
	a.MountStores(key)
	record := func(ctx sdk.Context, name string) {
		ctx.KVStore(key).Set([]byte(name), fmt.Append(nil, ctx.BlockHeight()))
	}

	a.UpgradeKeeper.SetUpgradeHandler(Name, func(ctx context.Context, _ upgradetypes.Plan, versions module.VersionMap) (module.VersionMap, error) {
		record(sdk.UnwrapSDKContext(ctx), FirstKey)
		return versions, nil
	})
	a.SetEndBlocker(func(ctx sdk.Context) (sdk.EndBlock, error) {
		record(ctx, LatestKey)
		return a.EndBlocker(ctx)
	})

	plan, err := a.UpgradeKeeper.ReadUpgradeInfoFromDisk()
	if plan.Name == Name {
		a.SetStoreLoader(upgradetypes.UpgradeStoreLoader(plan.Height, &storetypes.StoreUpgrades{Added: []string{Store}}))
	}
	return err
}
