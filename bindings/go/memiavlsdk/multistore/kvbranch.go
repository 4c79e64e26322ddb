package multistore

import (
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavlsdk/internal/branch"
)

// kvBranch takes the place of the SDK's cachekv. It becomes a CacheWrap only by assertion,
// so that it compiles with a fork of the SDK that adds methods to that. No fork gets one.
type kvBranch struct {
	branch.Link
	store branch.Store[[]byte]
}

func newKVBranch(store any) branch.Member {
	b := new(kvBranch)
	b.store.OnBase(base{store.(types.KVStore)})
	return b
}

func (b *kvBranch) Branch() branch.Member {
	child := new(kvBranch)
	child.store.OnParent(&b.store)
	return child
}

func (b *kvBranch) CacheWrap() types.CacheWrap { return b.Branch().(types.CacheWrap) }

func (b *kvBranch) GetStoreType() types.StoreType { return b.store.Base().(base).GetStoreType() }

func (b *kvBranch) Get(key []byte) []byte {
	types.AssertValidKey(key)
	return b.store.Get(key)
}

func (b *kvBranch) Has(key []byte) bool { return b.Get(key) != nil }

func (b *kvBranch) Set(key, value []byte) {
	types.AssertValidKey(key)
	types.AssertValidValue(value)
	b.store.Set(key, value)
}

func (b *kvBranch) Delete(key []byte) {
	types.AssertValidKey(key)
	b.store.Delete(key)
}

func (b *kvBranch) Iterator(start, end []byte) types.Iterator { return b.store.Scan(start, end, false) }

func (b *kvBranch) ReverseIterator(start, end []byte) types.Iterator {
	return b.store.Scan(start, end, true)
}

func (b *kvBranch) Write() { b.store.Write() }

type base struct{ types.KVStore }

func (b base) Scan(start, end []byte, reverse bool) branch.Pairs[[]byte] {
	if reverse {
		return b.ReverseIterator(start, end)
	}
	return b.Iterator(start, end)
}
