package multistore

import (
	"cosmossdk.io/store/cachekv"
	"cosmossdk.io/store/mem"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// kvStore is one store, in the block that is being written or at a committed version.
type kvStore struct {
	engine.KV
	kind types.StoreType
	root *Store
}

var _ types.CommitKVStore = (*kvStore)(nil)

func (kv *kvStore) GetStoreType() types.StoreType { return kv.kind }

func (kv *kvStore) Set(key, value []byte) {
	types.AssertValidKey(key)
	types.AssertValidValue(value)
	kv.Put(key, value)
}

func (kv *kvStore) Delete(key []byte) {
	// No store holds a longer key, and the library would refuse the whole block over it.
	if len(key) <= types.MaxKeyLength {
		kv.Put(key, nil)
	}
}

func (kv *kvStore) Iterator(start, end []byte) types.Iterator { return kv.Scan(start, end, false) }

func (kv *kvStore) ReverseIterator(start, end []byte) types.Iterator {
	return kv.Scan(start, end, true)
}

func (kv *kvStore) CacheWrap() types.CacheWrap {
	if kv.root.engine.UsesSDKBranches() {
		return cachekv.NewStore(kv)
	}
	return newKVBranch(kv).(types.CacheWrap)
}

func (kv *kvStore) LastCommitID() types.CommitID { return types.CommitID(kv.KV.LastCommitID()) }

func (kv *kvStore) Commit() types.CommitID { return types.CommitID(kv.KV.Commit()) }

func (kv *kvStore) SetPruning(pruningtypes.PruningOptions) {
	panic("memiavl prunes all stores alike; set the multistore's options")
}

func (kv *kvStore) GetPruning() pruningtypes.PruningOptions { return kv.root.pruning }

func (kv *kvStore) Query(request *types.RequestQuery) (*types.ResponseQuery, error) {
	response, err := kv.KV.Query((*engine.Request)(request))
	return (*types.ResponseQuery)(response), err
}

// deletedStore stands in for a store that is mounted and deleted, until the next commit unmounts it.
type deletedStore struct{ *mem.Store }

func (deletedStore) GetStoreType() types.StoreType { return types.StoreTypeIAVL }
