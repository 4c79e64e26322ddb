// Command memiavl-import copies the state of a Cosmos SDK node from application.db into memiavl.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

func main() {
	command := stock.Command(func(_ *cobra.Command, arguments []string) (stock.Request, error) {
		settings, err := settingsFor(arguments[1])
		return stock.Request{Source: arguments[0], Dir: arguments[1], Settings: settings}, err
	})
	command.Use = "memiavl-import SOURCE DB"
	command.Long += `

SOURCE is a node's home or its application.db, on goleveldb or Pebble. DB is the new database.
If DB is in a node's data directory, the [memiavl] table of that node's app.toml applies.`
	command.Example = `  memiavl-import ~/.mychain ~/.mychain/data/memiavl.db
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
	dir, err := filepath.Abs(dir)
	if err != nil || filepath.Base(filepath.Dir(dir)) != "data" {
		return nil, err
	}
	path := filepath.Join(dir, "..", "..", "config", "app.toml")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var config struct{ Memiavl map[string]any }
	if err == nil {
		err = toml.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &config)
	}
	var place *toml.DecodeError
	if errors.As(err, &place) {
		line, _ := place.Position()
		err = fmt.Errorf("line %d: %w", line, err)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return config.Memiavl, nil
}
