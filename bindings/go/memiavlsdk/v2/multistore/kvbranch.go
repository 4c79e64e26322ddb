package multistore

import (
	"github.com/cosmos/cosmos-sdk/store/v2/types"

	"memiavl/bindings/go/memiavlsdk/internal/branch"
)

// kvBranch takes the place of the SDK's cachekv, for a store of bytes or of objects. It becomes a CacheWrap
// only by assertion, so that it compiles with a fork of the SDK that adds methods to that. No fork gets one.
type kvBranch[V any] struct {
	branch.Link
	store branch.Store[V]
}

func newKVBranch(store any) branch.Member {
	if objects, isObjects := store.(types.ObjKVStore); isObjects {
		return branchOf(objects)
	}
	return branchOf(store.(types.KVStore))
}

func branchOf[V any](store types.GKVStore[V]) *kvBranch[V] {
	b := new(kvBranch[V])
	b.store.OnBase(base[V]{store})
	return b
}

func (b *kvBranch[V]) CacheWrap() types.CacheWrap { return b.Branch().(types.CacheWrap) }

func (b *kvBranch[V]) Branch() branch.Member {
	child := new(kvBranch[V])
	child.store.OnParent(&b.store)
	return child
}

func (b *kvBranch[V]) GetStoreType() types.StoreType {
	var store types.Store = b.store.Base().(base[V]).GKVStore
	// The SDK's stores branch an inner part of themselves, which may have another type.
	if _, isOurs := store.(*kvStore); !isOurs {
		store = store.CacheWrap().(types.Store)
	}
	return store.GetStoreType()
}

func (b *kvBranch[V]) Get(key []byte) V {
	types.AssertValidKey(key)
	return b.store.Get(key)
}

func (b *kvBranch[V]) Has(key []byte) bool {
	value := b.Get(key)
	if bytes, isBytes := any(&value).(*[]byte); isBytes {
		return *bytes != nil
	}
	return any(value) != nil
}

func (b *kvBranch[V]) Set(key []byte, value V) {
	types.AssertValidKey(key)
	switch value := any(&value).(type) {
	case *[]byte:
		types.AssertValidValue(*value)
	case *any:
		types.AssertValidValueGeneric(*value, types.AnyIsZero, types.AnyValueLen[any])
	}
	b.store.Set(key, value)
}

func (b *kvBranch[V]) Delete(key []byte) {
	types.AssertValidKey(key)
	b.store.Delete(key)
}

func (b *kvBranch[V]) Iterator(start, end []byte) types.GIterator[V] {
	return b.store.Scan(start, end, false)
}

func (b *kvBranch[V]) ReverseIterator(start, end []byte) types.GIterator[V] {
	return b.store.Scan(start, end, true)
}

func (b *kvBranch[V]) Write() { b.store.Write() }

type base[V any] struct{ types.GKVStore[V] }

func (b base[V]) Scan(start, end []byte, reverse bool) branch.Pairs[V] {
	if reverse {
		return b.ReverseIterator(start, end)
	}
	return b.Iterator(start, end)
}
