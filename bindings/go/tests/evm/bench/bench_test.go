package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	abci "github.com/cometbft/cometbft/abci/types"
	codectypes "github.com/cosmos/cosmos-sdk/codec/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	serveIfChild()
	m.Run()
}

func TestEverySetupAndExecutorEndsAtOneAppHash(t *testing.T) {
	keep, profiles := t.TempDir(), t.TempDir()
	tiny := append(strings.Fields("-accounts 40 -holders 100 -senders 10 -txs 20 -warm-up 1 -blocks 2 -runs 1"), "-keep", keep)
	compareWith := func(progress io.Writer, arguments ...string) *comparison {
		o, err := parseFlags(append(arguments, tiny...))
		require.NoError(t, err)
		c, err := compare(o, progress)
		require.NoError(t, err)
		return c
	}

	sequential := compareWith(io.Discard, "-profiles", profiles)
	for _, s := range allSetups {
		require.Len(t, sequential.turns[s], 1)
		m := sequential.turns[s][0]
		require.Len(t, m.AppHash, 32)
		require.Equal(t, sequential.appHash, m.AppHash)
		require.Positive(t, m.peakBytes)
		require.FileExists(t, filepath.Join(profiles, s.Name+"-1.pprof"))

		_, err := os.Stat(filepath.Join(inputsIn(keep, sequential.options).state(s), "data", "memiavl.db"))
		require.Equal(t, s.Memiavl, err == nil, "whether %s runs on memiavl", s.Name)
	}
	var report strings.Builder
	require.NoError(t, sequential.print(&report))
	require.Regexp(t, `CPU, over memiavl's +[\d.]+ +1\.00 +[\d.]+ +[\d.]+\n`, report.String())
	require.Regexp(t, `store branches( +[\d.]+% \([\d.]+\)){4}\n`, report.String())

	var progress strings.Builder
	require.Equal(t, sequential.appHash, compareWith(&progress, "-block-stm", "-setups", ours.Name).appHash)
	require.NotContains(t, progress.String(), "building")
}

func TestAnotherAppHashIsAnError(t *testing.T) {
	c := comparison{turns: map[setup][]measurement{}}
	require.NoError(t, c.add(stock, measurement{AppHash: []byte{1}}))
	require.ErrorContains(t, c.add(ours, measurement{AppHash: []byte{2}}), "app hash")
}

func TestRefusedAndRevertedTransactionsAreErrors(t *testing.T) {
	require.ErrorContains(t, checkSuccess(&abci.ExecTxResult{Code: 5, Log: "insufficient funds"}), "insufficient funds")

	response, err := codectypes.NewAnyWithValue(&evmtypes.MsgEthereumTxResponse{VmError: "execution reverted"})
	require.NoError(t, err)
	data, err := (&sdk.TxMsgData{MsgResponses: []*codectypes.Any{response}}).Marshal()
	require.NoError(t, err)
	require.ErrorContains(t, checkSuccess(&abci.ExecTxResult{Data: data}), "execution reverted")
}

func TestASampleBelongsToItsInnermostOwner(t *testing.T) {
	const (
		keeper = "github.com/cosmos/evm/x/vm/keeper.(*Keeper).GetState"
		branch = sdkStore + "cachekv.(*GStore[go.shape.[]uint8]).Get"
	)
	for want, stack := range map[part][]string{
		application: {"runtime.mallocgc", sdkStore + "gaskv.(*GStore).Get", keeper},
		branches:    {"runtime.mallocgc", sdkStore + "types.AssertValidKey", branch, keeper},
		store:       {"runtime.cgocall", "memiavl/bindings/go/memiavl.(*View).Get", branch, keeper},
		collector:   {"runtime.scanobject", "runtime.gcAssistAlloc", "runtime.mallocgc", branch, keeper},
		signatures:  {gethPath + "rlp.Encode", gethPath + "core/types.Sender", keeper},
		other:       {"runtime.futex", "runtime.schedule"},
	} {
		require.Equal(t, want, partOf(stack))
	}
}
