package stock

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cosmos/gogoproto/proto"
	gogotypes "github.com/cosmos/gogoproto/types"

	"memiavl/bindings/go/memiavl"
)

var emptyRoot = memiavl.Hash(sha256.Sum256(nil))

// commitInfo is what the stock store has recorded of a height.
type commitInfo struct {
	height int64
	stores []storeInfo
	// That of these stores.
	appHash memiavl.Hash
	// Zero if the source has none.
	time time.Time
	// Cosmos SDK 0.46 and older also hash memory stores, which have no root.
	hasMemoryStores bool
	// The source has no record of this height, and only the database tells of it.
	isUnconfirmed bool
}

type storeInfo struct {
	name string
	// Old chains have stores that count their own versions.
	version int64
	root    memiavl.Hash
}

func (c commitInfo) store(name string) (storeInfo, bool) {
	for _, store := range c.stores {
		if store.name == name {
			return store, true
		}
	}
	return storeInfo{}, false
}

// LatestHeight is 0 for a database without state.
func LatestHeight(source Source) (height int64, err error) {
	record, err := source.Get([]byte("s/latest"))
	if err == nil && len(record) > 0 {
		err = gogotypes.StdInt64Unmarshal(&height, record)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot read the latest height of the stock store: %w", err)
	}
	return height, nil
}

// latestCommit returns the latest height, if a node could go on from it on memiavl.
func latestCommit(source Source) (commit commitInfo, err error) {
	height, err := LatestHeight(source)
	switch {
	case err != nil:
		return commit, err
	case height <= 0:
		return commit, errors.New("the source has no committed height; is it the application.db of a node that has run on the stock store?")
	case height > math.MaxUint32:
		return commit, fmt.Errorf("the source is at height %d, and memiavl takes heights up to %d", height, uint32(math.MaxUint32))
	}
	if commit, err = readCommit(source, height); err != nil {
		return commit, adviseOnLatest(err)
	}
	if commit.hasMemoryStores {
		return commit, fmt.Errorf("the app hash of height %d covers memory stores, as in Cosmos SDK 0.46 and older; import after the first block on a later SDK", height)
	}
	for _, store := range commit.stores {
		if store.version != height {
			return commit, fmt.Errorf("store %q is at version %d at height %d: it counts its own versions, so its next hashes would differ on memiavl; "+
				"this chain must stay on the stock store", store.name, store.version, height)
		}
	}
	return commit, nil
}

func commitKey(height int64) []byte { return []byte(fmt.Sprint("s/", height)) }

func readCommit(source Source, height int64) (commitInfo, error) {
	var stored commitRecord
	record, err := source.Get(commitKey(height))
	switch {
	case err != nil:
		err = failedRead(err)
	case len(record) == 0:
		err = &fault{kind: noCommitInfo}
	case proto.Unmarshal(record, &stored) != nil || stored.Version != height || len(stored.Stores) == 0:
		err = &fault{kind: badCommitInfo}
	}
	if err != nil {
		return commitInfo{}, fmt.Errorf("height %d: %w", height, err)
	}
	commit := commitInfo{height: height, time: stored.blockTime()}
	for _, store := range stored.Stores {
		switch name := string(store.Name); len(store.ID.Hash) {
		case 0:
			commit.hasMemoryStores = true
		case hashLen:
			commit.stores = append(commit.stores, storeInfo{name, store.ID.Version, memiavl.Hash(store.ID.Hash)})
		default:
			return commit, inStore(name, height, &fault{kind: noTree, store: name})
		}
	}
	commit.appHash = appHashOf(commit.stores)
	return commit, nil
}
