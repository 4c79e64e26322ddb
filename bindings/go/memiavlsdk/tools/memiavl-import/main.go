// Command memiavl-import copies the state of a Cosmos SDK node from application.db into memiavl.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

func main() {
	command := stock.Command(func(_ *cobra.Command, arguments []string) (stock.Request, error) {
		settings, err := settingsFor(arguments[1])
		return stock.Request{Source: arguments[0], Dir: arguments[1], Settings: settings}, err
	})
	command.Use = "memiavl-import SOURCE DB"
	command.Long += `

SOURCE is a node's home or its application.db, on goleveldb or Pebble. DB is the database.
If DB is in a node's data directory, that node's app.toml applies.`
	command.Example = `  memiavl-import ~/.mychain ~/.mychain/data/memiavl.db
  memiavl-import ~/.mychain ~/.mychain/data/memiavl.db --pruned-history
  memiavl-import ~/.mychain ~/.mychain/data/memiavl.db --history`
	command.Args, command.SilenceErrors = cobra.ExactArgs(2), true
	if err := command.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(2)
	}
}

// settingsFor returns those of the node that will use the database, since an archive keeps the
// checkpoints that it is built with.
func settingsFor(dir string) (map[string]any, error) {
	node, err := libconfig.NodeOf(dir)
	if node == nil {
		return nil, err
	}
	return node.Memiavl, nil
}
