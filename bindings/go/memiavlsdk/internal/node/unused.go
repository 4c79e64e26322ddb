package node

import (
	"fmt"
	"os"
	"path/filepath"

	dbm "github.com/cosmos/cosmos-db"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cast"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

// checkUnusedState is for an application that is about to use the stock store. If memiavl has the
// node's state and nobody has chosen that, the node would replay the chain, or a command would work
// on old data.
func checkUnusedState(config engine.Config, appOpts servertypes.AppOptions) error {
	if _, err := os.Lstat(config.Dir); err != nil {
		return nil
	}
	// Root commands create such an application in the default home, only to learn its modules.
	_, isTemporary := config.StockDB.(*dbm.MemDB)
	if !isTemporary && config.StockDB != nil && !isChosen(appOpts) {
		ours, err := latestIn(config.Dir)
		theirs, stockErr := stock.LatestHeight(stock.SourceOf(config.StockDB))
		isAhead := err == nil && stockErr == nil && ours > theirs
		switch {
		case isStockPrune(appOpts) && (isAhead || isEnabledInFile(config.Dir)):
			return fmt.Errorf("this command prunes only the stock store, and the node's state is in %s; "+
				"run `%s memiavl prune`, or the memiavl tool's `prune` if the chain lacks that command. "+
				"If the node is back on the stock store, move that directory away", config.Dir, filepath.Base(os.Args[0]))
		case isAhead:
			return fmt.Errorf("%s is at height %d and the stock store only at %d, and app.toml does not say which to use; "+
				"set enable = true under [memiavl], or enable = false to go on from the stock store", config.Dir, ours, theirs)
		}
	}
	if exists, _ := memiavl.Exists(config.Dir); exists {
		config.Logger.Warn("the stock store is in use; to use this database, set enable = true under [memiavl] in app.toml", "dir", config.Dir)
	}
	return nil
}

func isEnabledInFile(dir string) bool {
	// The SDK has read the file before any command runs, and has refused one with a mistake.
	node, _ := libconfig.NodeOf(dir)
	return node != nil && cast.ToBool(node.Memiavl["enable"])
}

// isChosen reports whether any source has the key enable. The default of a flag is none.
func isChosen(appOpts servertypes.AppOptions) bool {
	if layers, isLayered := appOpts.(layeredOptions); isLayered {
		return layers.IsSet(prefix + "enable")
	}
	return appOpts.Get(prefix+"enable") != nil
}

func latestIn(dir string) (int64, error) {
	db, err := memiavl.Open(dir, memiavl.Options{ReadOnly: true})
	if err != nil {
		return 0, err
	}
	defer db.Close()
	latest, err := engine.LatestCommit(db)
	return int64(latest.Version), err
}
