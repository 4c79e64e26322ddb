package node

import (
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

// Command is documented in package memiavlsdk.
func Command(more ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: "memiavl", Short: "Work on the state that memiavl keeps"}
	command.AddCommand(importCommand(), pruneCommand())
	command.AddCommand(more...)
	return command
}

// Of returns the node that the root command has read the configuration of.
func Of(command *cobra.Command) (node *server.Context, home string, err error) {
	node = server.GetServerContextFromCmd(command)
	if home = node.Viper.GetString(flags.FlagHome); home == "" {
		return nil, "", errors.New("the application's options name no home directory")
	}
	return node, home, checkIsTable(node.Viper)
}

// PruningOf reads the SDK's pruning options, for a command that lacks their flags.
func PruningOf(node *server.Context) (engine.Pruning, error) {
	node.Viper.SetDefault(server.FlagPruning, "default")
	options, err := server.GetPruningOptionsFromFlags(node.Viper)
	keepsAll := strings.EqualFold(node.Viper.GetString(server.FlagPruning), "nothing")
	return engine.Pruning{KeepsAll: keepsAll, KeepRecent: options.KeepRecent}, err
}

func importCommand() *cobra.Command {
	command := stock.Command(func(command *cobra.Command, _ []string) (stock.Request, error) {
		node, home, err := Of(command)
		if err != nil {
			return stock.Request{}, err
		}
		return stock.Request{
			Source:   home,
			Dir:      DatabaseIn(home),
			Settings: ReadSettings(node.Viper, loggerOf(node.Logger, node.Viper)),
			Pruning:  &libconfig.Pruning{Strategy: node.Viper.Get(server.FlagPruning), KeepRecent: node.Viper.Get(server.FlagPruningKeepRecent)},
		}, nil
	})
	command.Use, command.Args = "import", cobra.NoArgs
	return command
}

const keepFlag = "keep-versions"

func pruneCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "prune",
		Short: "Delete the snapshots and the log that the pruning settings do not keep",
		Long: `Delete the snapshots and the log that the pruning settings do not keep. The node must be stopped.
An archive loses no height.`,
		Example: "prune --keep-versions 100",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			command.SilenceUsage = true
			bytes, err := prune(command)
			if err == nil {
				_, err = fmt.Fprintf(command.OutOrStdout(), "deleted %d bytes\n", bytes)
			}
			return err
		},
	}
	command.Flags().Uint32(keepFlag, 0, "keep at least so many heights, whatever app.toml says")
	return command
}

func prune(command *cobra.Command) (_ uint64, err error) {
	node, home, err := Of(command)
	if err != nil {
		return 0, err
	}
	pruning, err := PruningOf(node)
	if err != nil {
		return 0, err
	}
	dir := DatabaseIn(home)
	if exists, err := memiavl.Exists(dir); err != nil {
		return 0, err
	} else if !exists {
		return 0, fmt.Errorf("%s holds no database; the application's own prune command is for the stock store", dir)
	}
	logger := loggerOf(node.Logger, node.Viper)
	settings := ReadSettings(node.Viper, logger)
	if flag := command.Flags().Lookup(keepFlag); flag.Changed {
		maps.DeleteFunc(settings, func(key string, _ any) bool { return libconfig.SaysWhatToKeep(key) })
		settings[keepFlag] = flag.Value.String()
	}
	store := engine.New(engine.Config{Dir: dir, Settings: settings, Logger: logger})
	defer func() { err = errors.Join(err, store.Close()) }()
	// That strategy would make an archive of the database.
	if !pruning.KeepsAll {
		store.SetPruning(pruning)
	}
	return store.Prune()
}
