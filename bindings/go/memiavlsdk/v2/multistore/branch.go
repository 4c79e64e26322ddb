package multistore

import (
	"github.com/cosmos/cosmos-sdk/store/v2/cachemulti"
	"github.com/cosmos/cosmos-sdk/store/v2/listenkv"
	"github.com/cosmos/cosmos-sdk/store/v2/transient"
	"github.com/cosmos/cosmos-sdk/store/v2/types"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// CacheMultiStore returns a branch of the block that is being written.
func (s *Store) CacheMultiStore() types.CacheMultiStore { return s.branch(nil) }

// CacheMultiStoreWithVersion returns a branch of a committed version, which cannot be written back.
// It holds that version until it is garbage. A store that the version lacks is empty.
func (s *Store) CacheMultiStoreWithVersion(height int64) (types.CacheMultiStore, error) {
	past, err := s.engine.Past(height)
	if err != nil {
		return nil, err
	}
	return s.branch(past), nil
}

func (s *Store) branch(past *engine.Past) types.CacheMultiStore {
	stores := s.engine.Stores()
	parents := make(map[types.StoreKey]types.CacheWrapper, len(stores))
	for name, mounted := range stores {
		store := mounted.Store.(types.CacheWrapper)
		switch {
		case past == nil:
		case mounted.Kind == engine.IAVL:
			store = &kvStore{past.KV(name), types.StoreTypeIAVL, s}
		case mounted.Kind == engine.Transient:
			// These are empty after every commit, and the block's own are not safe to read beside one.
			store = transient.NewStore()
		case mounted.Kind == engine.Object:
			store = transient.NewObjStore()
		}
		if kv, isKV := store.(types.KVStore); isKV {
			store = s.listenedTo(mounted.Key, kv)
		}
		parents[mounted.Key] = store
	}
	if s.engine.UsesSDKBranches() {
		// Not NewFromParent, whose branch fills a map as it is read: Block-STM reads from many goroutines.
		return cachemulti.NewStore(parents)
	}
	return newMultiBranch(parents)
}

// CacheWrap is [Store.CacheMultiStore].
func (s *Store) CacheWrap() types.CacheWrap { return s.CacheMultiStore().(types.CacheWrap) }

// GetKVStore returns a loaded store with its listener, or panics.
func (s *Store) GetKVStore(key types.StoreKey) types.KVStore {
	return s.listenedTo(key, s.engine.Store(key).(types.KVStore))
}

// GetObjKVStore returns a loaded object store, or panics.
func (s *Store) GetObjKVStore(key types.StoreKey) types.ObjKVStore {
	return s.engine.Store(key).(types.ObjKVStore)
}

// AddListeners records the writes that reach these stores, for [Store.PopStateCache].
func (s *Store) AddListeners(keys []types.StoreKey) {
	for _, key := range keys {
		s.listeners.Add(key, types.NewMemoryListener())
	}
}

// ListeningEnabled reports whether a store's writes are recorded.
func (s *Store) ListeningEnabled(key types.StoreKey) bool { return s.listeners.ByKey[key] != nil }

// PopStateCache returns the recorded writes, by store and then in order, and forgets them.
func (s *Store) PopStateCache() (writes []*types.StoreKVPair) {
	for _, listener := range s.listeners.Sorted() {
		writes = append(writes, listener.PopStateCache()...)
	}
	return writes
}

func (s *Store) listenedTo(key types.StoreKey, store types.KVStore) types.KVStore {
	if listener := s.listeners.ByKey[key]; listener != nil {
		return listenkv.NewStore(store, key, listener)
	}
	return store
}
