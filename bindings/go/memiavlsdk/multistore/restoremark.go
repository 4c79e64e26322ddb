package multistore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"cosmossdk.io/log"

	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// restoreMark is a file that names the height of a restore, from its start to the first commit.
//
// A state sync is not over when the stores are whole: the extensions follow, and then CometBFT
// checks and records the height. A node that stops in between syncs again, and the mark allows it
// to replace what it has. It lies beside the database, since an import needs an empty directory.
type restoreMark string

func restoreMarkOf(dir string) restoreMark { return restoreMark(links.Beside(dir, ".state-sync")) }

func (m restoreMark) write(version uint32) error {
	file, err := os.Create(string(m))
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(file, version)
	return errors.Join(err, file.Sync(), file.Close())
}

func (m restoreMark) names(version uint32) bool {
	content, err := os.ReadFile(string(m))
	return err == nil && string(content) == fmt.Sprintln(version)
}

func (m restoreMark) clear(logger log.Logger) {
	// Looking first spares a read-only parent directory the warning.
	if _, err := os.Lstat(string(m)); errors.Is(err, fs.ErrNotExist) {
		return
	}
	if err := os.Remove(string(m)); err != nil {
		logger.Warn("cannot remove the mark of a state sync", "err", err)
	}
}
