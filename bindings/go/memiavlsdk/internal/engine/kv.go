package engine

import (
	"errors"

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

// KV is one store. A store that the version does not have reads as empty.
type KV struct {
	noCommitGuard
	root  *Engine
	name  string
	pairs pairs
}

// Working returns a store in whatever block is being written, so it stays valid across commits.
func (e *Engine) Working(name string) KV {
	if e.loaded.Load().replica != nil {
		return KV{root: e, name: name, pairs: servedHead{e}}
	}
	return KV{root: e, name: name, pairs: &e.working}
}

// KV returns a store of this version, which cannot be written.
func (p *Past) KV(name string) KV { return KV{root: p.engine, name: name, pairs: p.view} }

// Get returns nil for a missing key.
func (kv *KV) Get(key []byte) []byte {
	defer kv.root.stopwatch.MeasureSince(getMetric...)
	return orEmpty(kv.pairs.Get(kv.name, key))
}

// Has reports whether key has a value.
func (kv *KV) Has(key []byte) bool {
	defer kv.root.stopwatch.MeasureSince(hasMetric...)
	return orEmpty(kv.pairs.Get(kv.name, key)) != nil
}

// Scan is the SDK's Iterator and ReverseIterator.
func (kv *KV) Scan(start, end []byte, reverse bool) *Iterator {
	keys := memiavl.Range{Start: start, End: end, Reverse: reverse}
	return newIterator(orEmpty(kv.pairs.Iterator(kv.name, keys)), keys)
}

func orEmpty[T any](found T, err error) T {
	if err != nil && !errors.Is(err, memiavl.ErrUnknownStore) {
		panic(err)
	}
	return found
}

// Put sets key, or for a nil value removes it.
func (kv *KV) Put(key, value []byte) {
	block, isWorking := kv.pairs.(*working)
	if !isWorking {
		panic("cannot write to a past version")
	}
	if value == nil {
		defer kv.root.stopwatch.MeasureSince("store", "iavl", "delete")
	}
	check(block.write(kv.name, key, value))
}

// WorkingHash returns the root that committing now would give.
func (kv *KV) WorkingHash() []byte {
	if kv.root.isFaux {
		return []byte(fauxHash)
	}
	hash := must(withFork(&kv.root.working, func(fork *memiavl.Fork) (memiavl.Hash, error) {
		return fork.RootHash(kv.name)
	}))
	return hash[:]
}

// LastCommitID returns the loaded version, and the store's root in it.
func (kv *KV) LastCommitID() CommitID {
	if kv.root.isFaux {
		return CommitID{Version: -1, Hash: []byte(fauxHash)}
	}
	w := &kv.root.working
	w.lock.RLock()
	defer w.lock.RUnlock()
	if w.head == nil {
		panic(errNotLoaded)
	}
	hash, err := w.head.RootHash(kv.name)
	if errors.Is(err, memiavl.ErrUnknownStore) {
		return CommitID{Hash: emptyHash()}
	}
	check(err)
	return CommitID{Version: int64(w.head.Version()), Hash: hash[:]}
}

// Commit panics, except in faux Merkle mode, where the stock store's does nothing.
func (kv *KV) Commit() CommitID {
	if !kv.root.isFaux {
		panic("memiavl commits all stores at once; commit the multistore")
	}
	return kv.LastCommitID()
}

// Query answers as the multistore does, with a proof that ends at this store's root.
func (kv *KV) Query(request *Request) (*Response, error) {
	response, err := kv.root.QueryStore(kv.name, request.Path, request)
	if response.ProofOps != nil {
		response.ProofOps.Ops = response.ProofOps.Ops[:1]
	}
	return response, err
}
