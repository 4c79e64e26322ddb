package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	cmted25519 "github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/privval"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
)

// quietLog leaves out the errors that the mempool of cosmos/evm logs at every start.
const quietLog = "*:disabled,memiavl:error,consensus:error"

// validator is the EVM chain's only node, with CometBFT. It makes a block a second.
type validator struct {
	*process
	rpc     *rpchttp.HTTP
	commits chan commit
}

type commit struct {
	height int64
	at     time.Time
}

// validatorHome returns a home with the benchmark's genesis state, in a full snapshot.
func (f *fleet) validatorHome(in inputs) string {
	home := filepath.Join(in.path, "validator")
	check(buildIfMissing(home, f.progress, func(home string) error {
		cmtconfig.EnsureRoot(home)
		config := cmtconfig.DefaultConfig().SetRoot(home)
		privval.NewFilePV(cmted25519.PrivKey(validatorSecret.Key), config.PrivValidatorKeyFile(), config.PrivValidatorStateFile()).Save()
		genesis := genutiltypes.NewAppGenesisWithVersion(chainID, must(genesisState(f.population)))
		check(genesis.ValidateAndComplete())
		check(genesis.SaveAs(config.GenesisFile()))
		v := f.startValidator(home)
		defer v.stop()
		v.nextCommit()
		v.stop()
		f.memiavl("snapshot", home, "--full")
		return nil
	}))
	return home
}

func (f *fleet) startValidator(home string) *validator {
	config := cmtconfig.DefaultConfig()
	config.LogFormat, config.LogLevel = "json", quietLog+",state:info"
	config.RPC.ListenAddress, config.RPC.MaxRequestBatchSize = "tcp://"+freeAddress(), f.txs
	config.P2P.ListenAddress, config.P2P.PexReactor = "tcp://"+freeAddress(), false
	config.Mempool.Type, config.TxIndex.Indexer = "app", "null"
	// The proposal and the votes take the rest of the second.
	config.Consensus.TimeoutCommit = 985 * time.Millisecond
	writeHome(home, config, fmt.Sprintf("[grpc]\nenable = false\n[mempool]\nmax-txs = 0\n[evm]\ngeth-metrics-address = %q\n", freeAddress()))
	v := &validator{
		process: start(f.command(f.nodePath, "start", "--home", home)),
		rpc:     must(rpchttp.New(config.RPC.ListenAddress, "/websocket")),
		commits: make(chan commit, 10_000),
	}
	go v.readLog()
	return v
}

// readLog times the commits. CometBFT's events come later than its log.
func (v *validator) readLog() {
	defer close(v.commits)
	v.eachLine(func(line []byte) {
		var entry struct {
			Level, Message string
			Height         int64
		}
		if json.Unmarshal(line, &entry) == nil && entry.Message == "committed state" {
			v.commits <- commit{entry.Height, time.Now()}
		} else if entry.Level != "info" {
			_, _ = v.Stderr.Write(line)
		}
	})
}

func (v *validator) nextCommit() commit {
	next, isRunning := <-v.commits
	if !isRunning {
		check(errors.New("the node has ended early"))
	}
	return next
}

func writeHome(home string, config *cmtconfig.Config, sections string) {
	check(os.MkdirAll(filepath.Join(home, "config"), 0o755))
	cmtconfig.WriteConfigFile(filepath.Join(home, "config", "config.toml"), config)
	settings := "minimum-gas-prices = \"0stake\"\n[memiavl]\nenable = true\n" + sections
	check(os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(settings), 0o644))
}

func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}
