package multistore

import (
	"errors"
	"io"

	"cosmossdk.io/store/cachekv"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/tracekv"
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavl"
)

// Written at the call, these would be allocated for every read.
var (
	getMetric = []string{"store", "iavl", "get"}
	hasMetric = []string{"store", "iavl", "has"}
)

// pairs is a committed version or the block that is being written.
type pairs interface {
	Get(store string, key []byte) ([]byte, error)
	Iterator(store string, keys memiavl.Range) (*memiavl.Iterator, error)
}

// kvStore reads one store. A store that the version does not have reads as empty.
type kvStore struct {
	root  *Store
	name  string
	pairs pairs
}

func (kv *kvStore) GetStoreType() types.StoreType { return types.StoreTypeIAVL }

func (kv *kvStore) Get(key []byte) []byte {
	defer kv.root.metrics.MeasureSince(getMetric...)
	return orEmpty(kv.pairs.Get(kv.name, key))
}

func (kv *kvStore) Has(key []byte) bool {
	defer kv.root.metrics.MeasureSince(hasMetric...)
	return orEmpty(kv.pairs.Get(kv.name, key)) != nil
}

func (kv *kvStore) Iterator(start, end []byte) types.Iterator {
	return kv.iterate(memiavl.Range{Start: start, End: end})
}

func (kv *kvStore) ReverseIterator(start, end []byte) types.Iterator {
	return kv.iterate(memiavl.Range{Start: start, End: end, Reverse: true})
}

func (kv *kvStore) iterate(keys memiavl.Range) types.Iterator {
	return newIterator(orEmpty(kv.pairs.Iterator(kv.name, keys)), keys)
}

func orEmpty[T any](found T, err error) T {
	if err != nil && !errors.Is(err, memiavl.ErrUnknownStore) {
		panic(err)
	}
	return found
}

// pastStore is one store at a committed version.
type pastStore struct{ kvStore }

func (kv *pastStore) Set(_, _ []byte) { panic("cannot write to a past version") }

func (kv *pastStore) Delete([]byte) { panic("cannot write to a past version") }

func (kv *pastStore) CacheWrap() types.CacheWrap { return cachekv.NewStore(kv) }

func (kv *pastStore) CacheWrapWithTrace(w io.Writer, context types.TraceContext) types.CacheWrap {
	return cachekv.NewStore(tracekv.NewStore(kv, w, context))
}

// workingStore is one store in whatever block is being written, so it stays valid across commits.
type workingStore struct{ kvStore }

func (kv *workingStore) Set(key, value []byte) {
	types.AssertValidKey(key)
	types.AssertValidValue(value)
	check(kv.root.working.write(kv.name, key, value))
}

func (kv *workingStore) Delete(key []byte) {
	defer kv.root.metrics.MeasureSince("store", "iavl", "delete")
	// No store holds a longer key, and the library would refuse the whole block over it.
	if len(key) <= types.MaxKeyLength {
		check(kv.root.working.write(kv.name, key, nil))
	}
}

func (kv *workingStore) CacheWrap() types.CacheWrap { return cachekv.NewStore(kv) }

func (kv *workingStore) CacheWrapWithTrace(w io.Writer, context types.TraceContext) types.CacheWrap {
	return cachekv.NewStore(tracekv.NewStore(kv, w, context))
}

func (kv *workingStore) WorkingHash() []byte {
	hash := must(withFork(&kv.root.working, func(fork *memiavl.Fork) (memiavl.Hash, error) {
		return fork.RootHash(kv.name)
	}))
	return hash[:]
}

func (kv *workingStore) LastCommitID() types.CommitID {
	w := &kv.root.working
	w.lock.RLock()
	defer w.lock.RUnlock()
	if w.head == nil {
		panic(errNotLoaded)
	}
	hash, err := w.head.RootHash(kv.name)
	if errors.Is(err, memiavl.ErrUnknownStore) {
		return types.CommitID{Hash: emptyHash()}
	}
	check(err)
	return types.CommitID{Version: int64(w.head.Version()), Hash: hash[:]}
}

func (kv *workingStore) Commit() types.CommitID {
	panic("memiavl commits all stores at once; commit the multistore")
}

func (kv *workingStore) SetPruning(pruningtypes.PruningOptions) {
	panic("memiavl prunes all stores alike; set the multistore's options")
}

func (kv *workingStore) GetPruning() pruningtypes.PruningOptions { return kv.root.GetPruning() }

// Query answers as the multistore does, with a proof that ends at this store's root.
func (kv *workingStore) Query(request *types.RequestQuery) (*types.ResponseQuery, error) {
	response, err := kv.root.queryStore(kv.name, request.Path, request)
	if response.ProofOps != nil {
		response.ProofOps.Ops = response.ProofOps.Ops[:1]
	}
	return response, err
}
