package node

import (
	"os"

	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/viper"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// The SDK does not tell an application which command has created it. But the options hold that
// command's flags.

// isStart goes by a flag that every start command has, also that of cosmos/evm.
func isStart(appOpts servertypes.AppOptions) bool { return appOpts.Get("cpu-profile") != nil }

// commandOptions returns nil for a running node, and for an application that no command has created.
func commandOptions(appOpts servertypes.AppOptions) *viper.Viper {
	options, _ := appOpts.(*viper.Viper)
	if options == nil || options.Get(flags.FlagLogFormat) == nil || isStart(options) {
		return nil
	}
	return options
}

// isStockPrune recognises the SDK's prune command, which reads only its own flags and not app.toml.
func isStockPrune(appOpts servertypes.AppOptions) bool {
	options := commandOptions(appOpts)
	return options != nil && options.ConfigFileUsed() == "" && options.Get(server.FlagPruningKeepRecent) != nil
}

type sdkLogger[L any] interface {
	engine.Logger
	With(pairs ...any) L
}

// loggerOf keeps our lines out of the standard output of a command. The SDK logs there, and export
// prints its document there too.
func loggerOf[L sdkLogger[L]](usual L, appOpts servertypes.AppOptions) engine.Logger {
	if options := commandOptions(appOpts); options != nil {
		// The command has failed before if its log level is wrong.
		if logger, err := server.CreateSDKLogger(&server.Context{Viper: options}, os.Stderr); err == nil {
			return logger.With("module", "memiavl")
		}
	}
	return usual.With("module", "memiavl")
}
