package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// mark is a file that names a height. It lies beside the database, since an import needs an empty directory.
type mark string

// restoreMarkOf stands from the start of a restore to the first commit.
//
// A state sync is not over when the stores are whole: the extensions follow, and then CometBFT
// checks and records the height. A node that stops in between syncs again, and the mark allows it
// to replace what it has.
func restoreMarkOf(dir string) mark { return mark(links.Beside(dir, ".state-sync")) }

// stockImportMarkOf stands while the node imports the stock store's state. It tells that from the
// unfinished work of a command, which the node must not replace.
func stockImportMarkOf(dir string) mark { return mark(links.Beside(dir, links.NodesImport)) }

func (m mark) isSet() bool {
	_, err := os.Lstat(string(m))
	return !errors.Is(err, fs.ErrNotExist)
}

func (m mark) write(version uint32) error {
	file, err := os.Create(string(m))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, version)
	return errors.Join(err, file.Sync(), file.Close(), links.SyncParent(string(m)))
}

func (m mark) names(version uint32) bool {
	content, err := os.ReadFile(string(m))
	return err == nil && string(content) == fmt.Sprintln(version)
}

func (m mark) clear(logger Logger) {
	// Looking first spares a read-only parent directory the warning.
	if !m.isSet() {
		return
	}
	if err := os.Remove(string(m)); err != nil {
		logger.Warn("cannot remove the mark of a state sync or an import", "err", err)
	}
}
