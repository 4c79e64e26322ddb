package multistore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"cosmossdk.io/log"
	"github.com/pelletier/go-toml/v2"
)

// An operator may have linked these to another disk. An import needs an empty directory, so each
// link waits beside the database until that is next opened. The files behind it are left alone.
var linkable = []string{archiveDir, indexDir}

func savedLink(dir, name string) string { return beside(dir, "."+name) }

func saveLinks(dir string) error {
	for _, name := range linkable {
		if err := copyLink(filepath.Join(dir, name), savedLink(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

func putLinksBack(dir string) error {
	for _, name := range linkable {
		if err := copyLink(savedLink(dir, name), filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// forgetSavedLinks needs the database to be open: until then, another process may be importing.
func forgetSavedLinks(dir string, logger log.Logger) {
	for _, name := range linkable {
		if _, err := os.Readlink(savedLink(dir, name)); err != nil {
			continue
		}
		if err := os.Remove(savedLink(dir, name)); err != nil {
			logger.Warn("cannot remove a link that a state sync has saved", "err", err)
		}
	}
}

// copyLink is durable. It does nothing if from is no link, or if to exists.
func copyLink(from, to string) error {
	target, err := os.Readlink(from)
	if err != nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o777); err != nil {
		return err
	}
	if err := os.Symlink(target, to); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cannot keep the link %s across a state sync: %w", from, err)
	}
	parent, err := os.Open(filepath.Dir(to))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// withoutArchive gives the settings for an import, which would else make its own directory where a
// link belongs. The next open begins the archive.
func withoutArchive(config string) (string, error) {
	var document map[string]map[string]any
	if err := toml.Unmarshal([]byte(config), &document); err != nil {
		return "", err
	}
	delete(document["memiavl"], "archive")
	encoded, err := toml.Marshal(document)
	return string(encoded), err
}
