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

var (
	errInUse   = errors.New("another process has it open; stop the node first")
	errRocksDB = errors.New("it is a RocksDB database; start the node with enable = true under [memiavl], which imports the latest version from any backend")
)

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
		err = errRocksDB
	case hasPrefixed(names, "OPTIONS-"):
		files, err = openPebble(dir)
	default:
		files, err = openLevelDB(dir, names)
	}
	switch {
	case err == nil:
		return files, nil
	case errors.Is(err, syscall.EAGAIN):
		err = errInUse
	case errors.Is(err, io.EOF):
		// The goleveldb of 2022 fails so on a second journal, which only a crash leaves.
		err = fmt.Errorf("%w; start and stop the node once, or use memiavl-import", err)
	case !errors.Is(err, fs.ErrPermission) && !errors.Is(err, errRocksDB):
		err = fmt.Errorf("%w; it may be damaged, or copied only in part", err)
	}
	return nil, fmt.Errorf("cannot open %s: %w", dir, err)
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
