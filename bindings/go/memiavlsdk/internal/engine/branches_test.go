//go:build go1.25

package engine

import (
	"log/slog"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestForksOfTheStoreAndEthermintNeedTheSDKsBranches(t *testing.T) {
	const first, second = "dep cosmossdk.io/store v1.1.1 \n", "dep github.com/cosmos/cosmos-sdk/store/v2 v2.0.0 \n"
	for modules, reason := range map[string]string{
		first + second: "",
		first + "=> cosmossdk.io/store v1.1.0 \n":         "",
		first + "=> example.com/sdk/store v1.1.1 \n":      "example.com/sdk/store",
		second + "=> ../store (devel) \n":                 "../store",
		second + "dep github.com/evmos/ethermint v0.1 \n": "github.com/evmos/ethermint",
		"mod example.com/ethermint (devel) \n" + second:   "example.com/ethermint",

		first + "dep github.com/cosmos/iavl v1.2.2 \n=> example.com/iavl v1.2.2 \n": "",
	} {
		build := must(debug.ParseBuildInfo(strings.ReplaceAll(modules, " ", "\t")))
		require.Equal(t, reason, needsSDKBranches(build), modules)
	}
	require.Empty(t, needsSDKBranches(nil))
}

func TestNeedForTheSDKsBranchesOverrulesTheSettingAndIsLogged(t *testing.T) {
	var logged strings.Builder
	e := newEngine(t, Config{Settings: map[string]any{"sdk-branches": false}, Logger: slog.New(slog.NewTextHandler(&logged, nil))})
	e.sdkBranchesFor = "example.com/ethermint"
	require.True(t, load(e).UsesSDKBranches())
	require.Contains(t, logged.String(), "needed_by=example.com/ethermint")
}
