package multistore

import (
	"io"
	"maps"
	"slices"
	"strings"

	"cosmossdk.io/store/cachemulti"
	"cosmossdk.io/store/listenkv"
	"cosmossdk.io/store/tracekv"
	"cosmossdk.io/store/transient"
	"cosmossdk.io/store/types"
)

// CacheMultiStore returns a branch of the block that is being written.
func (s *Store) CacheMultiStore() types.CacheMultiStore {
	return s.branch(s.loaded.Load(), func(_ string, store types.KVStore) types.KVStore { return store })
}

// CacheMultiStoreWithVersion returns a branch of a committed version, which cannot be written back.
// It holds that version until it is garbage. A store that the version lacks is empty.
func (s *Store) CacheMultiStoreWithVersion(height int64) (types.CacheMultiStore, error) {
	if s.isFaux {
		// The stock store has no versions of such stores, and gives the working state for any height.
		return s.CacheMultiStore(), nil
	}
	state := s.loaded.Load()
	view, err := s.viewAt(state, height)
	if err != nil {
		return nil, err
	}
	return s.branch(state, func(name string, store types.KVStore) types.KVStore {
		switch store.GetStoreType() {
		case types.StoreTypeIAVL:
			return &pastStore{kvStore{s, name, view}}
		case types.StoreTypeTransient:
			// It is empty after every commit, and the block's own is not safe to read beside one.
			return transient.NewStore()
		}
		return store
	}), nil
}

func (s *Store) branch(state *loaded, parent func(string, types.KVStore) types.KVStore) types.CacheMultiStore {
	parents := make(map[types.StoreKey]types.CacheWrapper, len(state.stores))
	for key, store := range state.stores {
		parents[key] = s.listenedTo(key, parent(key.Name(), store))
	}
	writer, context := s.tracer()
	// A branch takes a database, and never reads or writes it.
	return cachemulti.NewStore(nil, parents, state.keys, writer, context)
}

// CacheWrap is [Store.CacheMultiStore].
func (s *Store) CacheWrap() types.CacheWrap { return s.CacheMultiStore().(types.CacheWrap) }

// CacheWrapWithTrace is [Store.CacheMultiStore]: as in the stock store, [Store.SetTracer] decides.
func (s *Store) CacheWrapWithTrace(io.Writer, types.TraceContext) types.CacheWrap {
	return s.CacheWrap()
}

// GetKVStore returns a loaded store with its tracer and listener, or panics.
func (s *Store) GetKVStore(key types.StoreKey) types.KVStore {
	store := s.GetStore(key).(types.KVStore)
	if writer, context := s.tracer(); writer != nil {
		store = tracekv.NewStore(store, writer, context)
	}
	return s.listenedTo(key, store)
}

// SetTracer makes the stores that are handed out from now on trace their operations to w.
func (s *Store) SetTracer(w io.Writer) types.MultiStore {
	s.traceLock.Lock()
	defer s.traceLock.Unlock()
	s.traceWriter = w
	return s
}

// SetTracingContext adds to what each traced operation is marked with.
func (s *Store) SetTracingContext(context types.TraceContext) types.MultiStore {
	s.traceLock.Lock()
	defer s.traceLock.Unlock()
	s.traceContext = s.traceContext.Merge(context)
	return s
}

// TracingEnabled reports whether there is a tracer.
func (s *Store) TracingEnabled() bool {
	writer, _ := s.tracer()
	return writer != nil
}

func (s *Store) tracer() (io.Writer, types.TraceContext) {
	s.traceLock.Lock()
	defer s.traceLock.Unlock()
	return s.traceWriter, maps.Clone(s.traceContext)
}

// AddListeners records the writes that reach these stores, for [Store.PopStateCache].
func (s *Store) AddListeners(keys []types.StoreKey) {
	for _, key := range keys {
		if !s.ListeningEnabled(key) {
			s.listeners[key] = types.NewMemoryListener()
		}
	}
}

// ListeningEnabled reports whether a store's writes are recorded.
func (s *Store) ListeningEnabled(key types.StoreKey) bool { return s.listeners[key] != nil }

// PopStateCache returns the recorded writes, by store and then in order, and forgets them.
func (s *Store) PopStateCache() (writes []*types.StoreKVPair) {
	byName := func(a, b types.StoreKey) int { return strings.Compare(a.Name(), b.Name()) }
	keys := keysOf(s.listeners)
	slices.SortFunc(keys, byName)
	for _, key := range keys {
		writes = append(writes, s.listeners[key].PopStateCache()...)
	}
	return writes
}

func (s *Store) listenedTo(key types.StoreKey, store types.KVStore) types.KVStore {
	if listener := s.listeners[key]; listener != nil {
		return listenkv.NewStore(store, key, listener)
	}
	return store
}
