// Package replica is the command "memiavl serve", for both generations of the SDK. It runs the
// chain's application on a database that another process writes.
package replica

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	cmtconfig "github.com/cometbft/cometbft/config"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	serverconfig "github.com/cosmos/cosmos-sdk/server/config"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

// NewApp is the SDK's AppCreator, whose arguments differ between the generations.
type NewApp func(*server.Context, dbm.DB) servertypes.Application

type options struct {
	from          []string
	trust         headers.Trust
	trustHash     string
	maxLag        uint32
	maxAge        time.Duration
	mirrorTimeout time.Duration
	memiavlPath   string
}

// Command returns the command "serve".
func Command(newApp NewApp) *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "serve",
		Short: "Answer queries from a node's state or a mirror of it, without running the chain",
		Long: `Answer gRPC, REST and abci_query from a node's state or a mirror of it, without running the chain.
It needs a home of its own. It has no blocks and no transactions, and stops at a chain upgrade.`,
		Example: `serve --home replica --from ~/.mychain
serve --home replica --from https://mirror.example/mychain \
  --trust-rpc https://rpc.example:443 --trust-height 1200 --trust-hash 9F86D0...`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			command.SilenceUsage = true
			// An unset variable in a script must not turn the light client off.
			if command.Flags().Changed("trust-rpc") && len(o.trust.Servers) == 0 {
				return errors.New("--trust-rpc is empty; give a node's RPC address, or leave the flag out to serve without a light client")
			}
			config, home, err := node.Of(command)
			if err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(command.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			r := &replica{options: o, home: home, config: config, client: client.GetClientContextFromCmd(command), newApp: newApp}
			return r.run(ctx)
		},
	}
	f := command.Flags()
	f.StringSliceVar(&o.from, "from", nil, "a node's home or database on this machine, or the URLs of mirrors")
	f.StringSliceVar(&o.trust.Servers, "trust-rpc", nil, "RPC addresses for a light client, which must then confirm each height")
	f.Int64Var(&o.trust.Height, "trust-height", 0, "the height of a block that you trust; needed at the first start")
	f.StringVar(&o.trustHash, "trust-hash", "", "the hash of that block")
	f.DurationVar(&o.trust.Period, "trust-period", 168*time.Hour, "how long a header is trusted; keep it well below the unbonding time")
	f.Uint32Var(&o.maxLag, "max-lag", 5, "be ready while at most so many blocks behind")
	f.DurationVar(&o.maxAge, "max-age", time.Minute, "be ready while the latest block is at most so old; 0 for any age")
	f.DurationVar(&o.mirrorTimeout, "mirror-timeout", 30*time.Second, "leave a mirror that stays behind for so long")
	f.StringVar(&o.memiavlPath, "memiavl-path", "", "the memiavl command, for mirrors (default: beside this program, or on PATH)")
	// The root command ties these to the keys of the same names in app.toml and config.toml.
	f.String("grpc.address", serverconfig.DefaultGRPCAddress, "where to serve gRPC")
	f.String("api.address", serverconfig.DefaultAPIAddress, "where to serve REST, /ready and /metrics")
	f.String("rpc.laddr", cmtconfig.DefaultRPCConfig().ListenAddress, "where to serve CometBFT's abci_query")
	f.String(flags.FlagChainID, "", "the chain's ID (default: that in config/genesis.json)")
	return command
}

func (o *options) check() (err error) {
	o.trust.Hash, err = hex.DecodeString(o.trustHash)
	hasHeader := o.trust.Height != 0 || o.trustHash != ""
	switch {
	case len(o.from) == 0:
		return errors.New("give --from, with a node's home or the URL of a mirror")
	case hasHeader && len(o.trust.Servers) == 0:
		return errors.New("--trust-height and --trust-hash need --trust-rpc")
	case hasHeader && (err != nil || len(o.trust.Hash) != len(memiavl.Hash{}) || o.trust.Height < 1):
		return errors.New("give a block's height in --trust-height, and its hash as 64 hex digits in --trust-hash")
	case o.trust.Period <= 0 || o.mirrorTimeout <= 0 || o.maxAge < 0:
		return errors.New("--trust-period and --mirror-timeout must be above 0, and --max-age not below")
	case o.followsDirectory():
		return nil
	}
	for index, from := range o.from {
		parsed, err := url.Parse(from)
		isURL := err == nil && strings.Contains(from, "://") && slices.Contains([]string{"http", "https", "s3", "file"}, parsed.Scheme)
		// Every pull would refuse it. The message leaves it out, since it may have a password or a part of one.
		if err != nil || (strings.Contains(from, "@") && (!isURL || parsed.User != nil)) {
			return fmt.Errorf("--from takes URLs without a user or a password, and number %d is not one", index+1)
		}
		if !isURL {
			return fmt.Errorf("--from takes one directory, or URLs with http://, https://, s3:// or file://; %q is neither", from)
		}
	}
	return nil
}

func (o *options) followsDirectory() bool {
	return len(o.from) == 1 && !strings.Contains(o.from[0], "://")
}

// database returns the directory to follow.
func (o *options) database(home string) (string, error) {
	// The application locks files in its home, and a pull would take a node's state past its blocks.
	for _, name := range []string{"blockstore.db", "state.db", "application.db"} {
		if _, err := os.Lstat(filepath.Join(home, "data", name)); err == nil {
			return "", fmt.Errorf("%s is a node's home, as it has data/%s; give the replica a --home of its own", home, name)
		}
	}
	if !o.followsDirectory() {
		return node.DatabaseIn(home), nil
	}
	from := o.from[0]
	for _, dir := range []string{node.DatabaseIn(from), filepath.Join(from, "memiavl.db"), from} {
		if exists, err := memiavl.Exists(dir); err != nil || exists {
			return dir, err
		}
	}
	return "", fmt.Errorf("%s holds no memiavl database; --from takes a node's home, its database or a URL", from)
}

func chainIDOf(config *server.Context) (string, error) {
	if id := config.Viper.GetString(flags.FlagChainID); id != "" {
		return id, nil
	}
	genesis, err := os.Open(config.Config.GenesisFile())
	if err != nil {
		return "", fmt.Errorf("give --chain-id, or copy the chain's genesis into the replica's home: %w", err)
	}
	defer genesis.Close()
	return genutiltypes.ParseChainIDFromGenesis(genesis)
}
