package evm

import (
	"encoding/json"
	"syscall"

	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// returnTime is code that returns block.timestamp: TIMESTAMP, PUSH1 0, MSTORE, PUSH1 32, PUSH1 0, RETURN.
var returnTime = hexutil.Bytes{0x42, 0x60, 0, 0x52, 0x60, 32, 0x60, 0, 0xf3}

// compareReplica has a replica of a node run the EVM, which it does by gRPC and not by JSON-RPC.
func (c *chain) compareReplica(source *node) {
	replica := c.AddReplica("replica")
	replica.Serve(append(c.Trust(), "--from", source.Home())...)
	replica.AwaitAnswers(c.deployed)
	c.AwaitLaterSecond(replica, c.deployed)

	call := &evmtypes.EthCallRequest{Args: harness.Must(json.Marshal(map[string]any{"input": returnTime})), GasCap: 1_000_000}
	stock := c.Witness.Routes()[0]
	for _, route := range replica.Routes() {
		for method, request := range map[string]proto.Message{
			"/cosmos.evm.vm.v1.Query/Code":    &evmtypes.QueryCodeRequest{Address: c.ledger.Hex()},
			"/cosmos.evm.vm.v1.Query/EthCall": call,
		} {
			expected := stock.Ask(method, request, c.deployed)
			require.NotEmpty(c.T, expected, method)
			require.Equal(c.T, expected, route.Ask(method, request, c.deployed), "%s from %s", method, route.Name)
			require.NotEmpty(c.T, route.Ask(method, request, 0), "%s from %s", method, route.Name)
		}
	}
	replica.Stop(syscall.SIGTERM)
	require.NoError(c.T, replica.ExitError)
}
