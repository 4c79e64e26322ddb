package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"cosmossdk.io/log/v2"
	abci "github.com/cometbft/cometbft/abci/types"
	cmttypes "github.com/cometbft/cometbft/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp/txnrunner"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	evmrunner "github.com/cosmos/evm/x/vm/runner"
	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/spf13/viper"

	"memiavl/bindings/go/tests/evm/app"
)

const chainID = "bench"

var genesisTime = time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)

// node is the application, driven as CometBFT would drive it.
type node struct {
	*app.App
	stockDB *dbm.GoLevelDB
}

func openNode(home string, s setup, blockSTM bool) (*node, error) {
	config, err := configure(home, s)
	if err != nil {
		return nil, err
	}
	db, err := dbm.NewGoLevelDB("application", filepath.Join(home, "data"), nil)
	if err != nil {
		return nil, err
	}
	a, err := app.New(log.NewNopLogger(), db, config, server.DefaultBaseappOptions(config)...)
	if err != nil {
		return nil, err
	}
	if !blockSTM {
		evmrunner.SetRunner(a.BaseApp, txnrunner.NewDefaultRunner(a.TxDecode))
	}
	return &node{a, db}, nil
}

// configure goes through a real app.toml, so that the stock store gets the SDK's defaults.
func configure(home string, s setup) (*viper.Viper, error) {
	path := filepath.Join(home, "config", "app.toml")
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	section := fmt.Sprintf("\n[memiavl]\nenable = %t\n%s\n", s.Memiavl, s.Settings)
	serverconfig.SetConfigTemplate(serverconfig.DefaultConfigTemplate + section)
	serverconfig.WriteConfigFile(path, serverconfig.DefaultConfig())

	config := viper.New()
	config.Set(flags.FlagHome, home)
	config.Set(flags.FlagChainID, chainID)
	config.SetConfigFile(path)
	return config, config.ReadInConfig()
}

// commitGenesis commits the state in a first block without transactions.
func (n *node) commitGenesis(state []byte) error {
	_, err := n.InitChain(&abci.RequestInitChain{
		ChainId: chainID, Time: genesisTime, InitialHeight: 1, AppStateBytes: state,
		ConsensusParams: new(cmttypes.DefaultConsensusParams().ToProto()),
	})
	if err == nil {
		_, err = n.execute(nil)
	}
	return err
}

// execute commits the next block, and returns how long that took. Every transaction must succeed.
func (n *node) execute(txs [][]byte) (time.Duration, error) {
	height := n.LastBlockHeight() + 1
	start := time.Now()
	response, err := n.FinalizeBlock(&abci.RequestFinalizeBlock{
		Height: height, Time: genesisTime.Add(time.Duration(height) * time.Second), Txs: txs,
		Hash: word(height).Bytes(), ProposerAddress: validatorKey.Address(),
	})
	if err == nil {
		_, err = n.Commit()
	}
	took := time.Since(start)
	if err != nil {
		return 0, fmt.Errorf("block %d: %w", height, err)
	}
	for index, result := range response.TxResults {
		if err := checkSuccess(result); err != nil {
			return 0, fmt.Errorf("transaction %d of block %d: %w", index, height, err)
		}
	}
	return took, nil
}

func checkSuccess(result *abci.ExecTxResult) error {
	if !result.IsOK() {
		return fmt.Errorf("refused: %s", result.Log)
	}
	// A transaction that reverts has the code of a success.
	response, err := evmtypes.DecodeTxResponse(result.Data)
	if err == nil && response.Failed() {
		return fmt.Errorf("failed in the EVM: %s", response.VmError)
	}
	return err
}
