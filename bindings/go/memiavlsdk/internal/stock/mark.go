package stock

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// The mark of an import with history that has not reached the latest height. Until then the database
// is sound, and a node would take it for its own and replay years of blocks.
func markIn(dir string) string { return filepath.Join(dir, "__importing") }

// IsUnfinished reports whether an import with history into dir has begun and not ended.
func IsUnfinished(dir string) bool {
	_, err := os.Lstat(markIn(dir))
	return err == nil
}

func setUnfinished(dir string, isUnfinished bool) (err error) {
	if IsUnfinished(dir) == isUnfinished {
		return nil
	}
	if isUnfinished {
		err = os.WriteFile(markIn(dir), nil, 0o666)
	} else if err = os.Remove(markIn(dir)); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil {
		return err
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
