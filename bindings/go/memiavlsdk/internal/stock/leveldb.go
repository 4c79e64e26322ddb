package stock

import (
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// levelDB is opened here because cosmos-db takes only a directory whose name ends in ".db".
type levelDB struct {
	db *leveldb.DB
	// A directory of links, unless it is empty.
	links string
}

func openLevelDB(dir string, names []string) (_ Files, err error) {
	var files levelDB
	// Even for reading, goleveldb creates a missing LOCK.
	if !slices.Contains(names, "LOCK") {
		if files.links, err = linkAll(dir, names); err != nil {
			return nil, errors.Join(err, os.RemoveAll(files.links))
		}
		dir = files.links
	}
	files.db, err = leveldb.OpenFile(dir, &opt.Options{
		ReadOnly:           true,
		ErrorIfMissing:     true,
		Filter:             filter.NewBloomFilter(10),
		BlockCacheCapacity: blockCacheBytes,
	})
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(files.links))
	}
	return files, nil
}

// For the indexes and filters of the tables, without which each read would decode them again.
const blockCacheBytes = 128 << 20

func linkAll(dir string, names []string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	links, err := os.MkdirTemp("", "memiavl-import-")
	for i := 0; err == nil && i < len(names); i++ {
		err = os.Symlink(filepath.Join(dir, names[i]), filepath.Join(links, names[i]))
	}
	return links, err
}

func (l levelDB) Get(key []byte) ([]byte, error) {
	value, err := l.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

func (l levelDB) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	pairs := l.db.NewIterator(&util.Range{Start: start, Limit: end}, nil)
	defer pairs.Release()
	for pairs.Next() && visit(pairs.Key(), pairs.Value()) {
	}
	return pairs.Error()
}

func (l levelDB) Close() error { return errors.Join(l.db.Close(), os.RemoveAll(l.links)) }
