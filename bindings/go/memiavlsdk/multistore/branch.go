package multistore

import (
	"cosmossdk.io/store/listenkv"
	"cosmossdk.io/store/tracekv"
	"cosmossdk.io/store/transient"
	"cosmossdk.io/store/types"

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
		store := mounted.Store.(types.KVStore)
		switch {
		case past == nil:
		case mounted.Kind == engine.IAVL:
			store = &kvStore{past.KV(name), types.StoreTypeIAVL, s}
		case mounted.Kind == engine.Transient:
			// It is empty after every commit, and the block's own is not safe to read beside one.
			store = transient.NewStore()
		}
		parents[mounted.Key] = s.listenedTo(mounted.Key, store)
	}
	writer, context := s.tracer.current()
	// A trace shows every call between two branches, and is slow anyway.
	if writer != nil || s.engine.UsesSDKBranches() {
		return newSDKBranch(parents, writer, context)
	}
	return newMultiBranch(parents, context)
}

// CacheWrap is [Store.CacheMultiStore].
func (s *Store) CacheWrap() types.CacheWrap { return s.CacheMultiStore().(types.CacheWrap) }

// GetKVStore returns a loaded store with its tracer and listener, or panics.
func (s *Store) GetKVStore(key types.StoreKey) types.KVStore {
	store := s.GetStore(key).(types.KVStore)
	if writer, context := s.tracer.current(); writer != nil {
		store = tracekv.NewStore(store, writer, context)
	}
	return s.listenedTo(key, store)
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
