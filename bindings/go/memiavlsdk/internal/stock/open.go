package stock

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Files is a stock database that [Open] has opened.
type Files interface {
	Source
	io.Closer
}

var errInUse = errors.New("another process has it open; stop the node first")

// Locate returns the database that path names: itself, or the one in a home or data directory.
func Locate(path string) (string, error) {
	if info, err := os.Stat(path); err != nil {
		return "", err
	} else if !info.IsDir() {
		return "", fmt.Errorf("%s is a file; give a node's home or its application.db, and unpack an archive first", path)
	}
	for _, dir := range []string{filepath.Join(path, "data", "application.db"), filepath.Join(path, "application.db"), path} {
		names, err := namesIn(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		if hasPrefixed(names, "MANIFEST-") {
			return dir, nil
		}
	}
	return "", fmt.Errorf("%s is neither a node's home nor its application.db", path)
}

// Open opens a database of goleveldb or Pebble, and changes none of its files. No node can start on
// it meanwhile.
func Open(dir string) (files Files, err error) {
	names, err := namesIn(dir)
	switch {
	case err != nil:
	case slices.Contains(names, "IDENTITY"):
		err = errors.New("it is a RocksDB database; start the node with enable = true under [memiavl], which imports the latest version from any backend")
	case hasPrefixed(names, "OPTIONS-"):
		files, err = openPebble(dir)
	default:
		files, err = openLevelDB(dir, names)
	}
	if errors.Is(err, syscall.EAGAIN) {
		err = errInUse
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open %s: %w", dir, err)
	}
	return files, nil
}

func namesIn(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

func hasPrefixed(names []string, prefix string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, prefix) })
}
