package main

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"cosmossdk.io/store/types"
)

// replay gives the blocks of a change-set directory in the format of cosmos/iavl-bench.
//
// Each block goes through one branch, which sorts its changes and keeps the last for each key. So
// the app hash is that of `memiavl apply` only if the files are sorted and change no key twice.
type replay struct {
	dir               string
	stores            map[string]types.StoreKey
	versions, version int
}

func openReplay(dir string) (*replay, error) {
	path := filepath.Join(dir, "changeset_info.json")
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("%w; `memiavl bench --write-workload` makes such a directory", err)
	}
	var info struct {
		Versions int      `json:"versions"`
		Stores   []string `json:"store_names"`
	}
	if err := json.Unmarshal(text, &info); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if info.Versions < 2 || len(info.Stores) == 0 {
		return nil, fmt.Errorf("%s: the workload needs a store, and a block after version 1", path)
	}
	opened := &replay{dir: dir, stores: map[string]types.StoreKey{}, versions: info.Versions}
	for _, name := range info.Stores {
		opened.stores[name] = types.NewKVStoreKey(name)
	}
	return opened, nil
}

func (r *replay) storeKeys() []types.StoreKey { return slices.Collect(maps.Values(r.stores)) }

func (r *replay) blocksLeft() int { return r.versions - r.version }

func (r *replay) writeNext(branch types.MultiStore) (changes int) {
	r.version++
	file := must(os.Open(filepath.Join(r.dir, fmt.Sprintf("%09d.delimpb", r.version))))
	defer file.Close()
	reader, limit := bufio.NewReader(file), uint64(must(file.Stat()).Size())
	for ; ; changes++ {
		if _, err := reader.Peek(1); err == io.EOF {
			return changes
		}
		next, err := readPair(reader, limit)
		if err == nil && r.stores[next.StoreKey] == nil {
			err = fmt.Errorf("the store %q is not listed", next.StoreKey)
		}
		if err != nil {
			panic(fmt.Sprintf("%s: pair %d: %v", file.Name(), changes+1, err))
		}
		if kv := branch.GetKVStore(r.stores[next.StoreKey]); next.Delete {
			kv.Delete(next.Key)
		} else {
			kv.Set(next.Key, next.Value)
		}
	}
}

func readPair(reader *bufio.Reader, limit uint64) (types.StoreKVPair, error) {
	// The SDK refuses a nil value, and protobuf leaves an empty one out.
	pair := types.StoreKVPair{Value: []byte{}}
	size, err := binary.ReadUvarint(reader)
	if err != nil || size > limit {
		return pair, errors.New("its length is cut short or malformed")
	}
	message := make([]byte, size)
	if _, err = io.ReadFull(reader, message); err == nil {
		err = pair.Unmarshal(message)
	}
	return pair, err
}
