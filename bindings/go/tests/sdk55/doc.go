// Package sdk55 has no code. Its module holds the versions of Cosmos SDK 0.55, with which
// scripts/test-bindings.sh runs the store's tests.
package sdk55

// These keep in go.mod what those tests need.
import (
	_ "github.com/cosmos/cosmos-sdk/baseapp/txnrunner"
	_ "github.com/cosmos/cosmos-sdk/runtime"
	_ "github.com/cosmos/cosmos-sdk/testutil/configurator"
	_ "github.com/stretchr/testify/require"

	_ "memiavl/bindings/go/memiavlsdk/v2"
)
