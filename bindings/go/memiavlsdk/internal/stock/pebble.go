package stock

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/cockroachdb/pebble"
	"github.com/cockroachdb/pebble/vfs"
)

// pebbleDB is opened here because cosmos-db can open Pebble only for writing.
type pebbleDB struct{ *pebble.DB }

func openPebble(dir string) (Files, error) {
	cache := pebble.NewCache(blockCacheBytes)
	defer cache.Unref()
	db, err := pebble.Open(dir, &pebble.Options{
		ReadOnly:         true,
		ErrorIfNotExists: true,
		Cache:            cache,
		FS:               sharedLocking{vfs.Default},
		Logger:           silent{pebble.DefaultLogger},
	})
	return pebbleDB{db}, err
}

type silent struct{ pebble.Logger }

func (silent) Infof(string, ...any) {}

// sharedLocking leaves the lock file as it is. Pebble would create it anew, even for reading.
type sharedLocking struct{ vfs.FS }

func (sharedLocking) Lock(name string) (io.Closer, error) {
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return io.NopCloser(nil), nil
	} else if err != nil {
		return nil, err
	}
	if err := lockShared(file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (p pebbleDB) Get(key []byte) ([]byte, error) {
	value, loan, err := p.DB.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return bytes.Clone(value), loan.Close()
}

func (p pebbleDB) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	pairs, err := p.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	if err != nil {
		return err
	}
	for valid := pairs.First(); valid && visit(pairs.Key(), pairs.Value()); valid = pairs.Next() {
	}
	return pairs.Close()
}
