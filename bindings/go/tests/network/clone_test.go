package network

import (
	"encoding/hex"
	"fmt"
	"syscall"
	"testing"

	stakingtypes "github.com/cosmos/cosmos-sdk/x/staking/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// These are the steps of docs/operate/clone.md.
func TestCloneOfRunningNodeBecomesTestnet(t *testing.T) {
	c := harness.NewChain(t)
	// Of two validators, both sign every block. The SDK's in-place-testnet panics if the first has missed the last one.
	original := c.AddNode("original", harness.Ours)
	c.Launch(nil)
	testnet := c.AddNode("testnet", harness.Ours)

	original.Stop(syscall.SIGTERM)
	height := c.Memiavl("info", original.Home()).Version
	testnet.CopyConsensusData(original)
	original.Start()
	original.AwaitHeight(height + 8)

	c.Step("the running node's state is cloned at an old height", func() {
		cloned := c.Memiavl("clone", original.Home(), testnet.Home(), "--version", fmt.Sprint(height))
		require.Equal(t, height, cloned.Version)
		c.CheckReport("the clone", cloned)
	})

	c.Step("the clone makes blocks with a validator of its own", func() {
		testnet.BecomeTestnet("rehearsal", c.User.Address.String(), height+3)
		testnet.Start()
		// It writes snapshots of both kinds on the files that it shares.
		last := height + 40
		testnet.AwaitHeight(last)
		header := harness.Must(testnet.RPC.Header(c.Ctx, &last)).Header
		require.Equal(t, "rehearsal", header.ChainID)

		var bonded stakingtypes.QueryHistoricalInfoResponse
		request := &stakingtypes.QueryHistoricalInfoRequest{Height: last}
		require.NoError(t, testnet.Query(c.Ctx, "/cosmos.staking.v1beta1.Query/HistoricalInfo", last, request, &bonded))
		require.Len(t, bonded.Hist.Valset, 1)
		require.Equal(t, "testnet", bonded.Hist.Valset[0].Description.Moniker)

		verified := c.Memiavl("verify", testnet.Home())
		require.True(t, verified.OK)
		require.NotEqual(t, hex.EncodeToString(c.AppHash(verified.Version)), verified.AppHash)
	})

	c.Step("the original goes on unharmed", func() {
		c.AwaitVote(original)
		c.Agree(original, 1, c.Witness.Height())
		c.CheckStoreKind(original)
	})
}
