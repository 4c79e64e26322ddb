package app

import (
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/server/api"
	"github.com/cosmos/cosmos-sdk/server/config"
	"github.com/ethereum/go-ethereum/common"
)

// The start command calls these. The chain serves only its modules' queries and JSON-RPC, and no
// subscription to pending transactions. Without CometBFT's service the store cannot read headers, so
// the test sees whether it has kept each block's time itself.

func (*App) RegisterAPIRoutes(*api.Server, config.APIConfig)   {}
func (*App) RegisterTxService(client.Context)                  {}
func (*App) RegisterTendermintService(client.Context)          {}
func (*App) RegisterNodeService(client.Context, config.Config) {}
func (*App) RegisterPendingTxListener(func(common.Hash))       {}
