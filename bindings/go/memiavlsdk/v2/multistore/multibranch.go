package multistore

import (
	"fmt"

	"github.com/cosmos/cosmos-sdk/store/v2/types"

	"memiavl/bindings/go/memiavlsdk/internal/branch"
)

// multiBranch takes the place of the SDK's cachemulti. It becomes a CacheMultiStore only by assertion,
// so that it compiles with a fork of the SDK that adds methods to that. No fork gets one.
type multiBranch struct{ stores branch.Multi }

func newMultiBranch(parents map[types.StoreKey]types.CacheWrapper) types.CacheMultiStore {
	b := new(multiBranch)
	branch.OnBases(&b.stores, parents, newKVBranch)
	return any(b).(types.CacheMultiStore)
}

func (b *multiBranch) CacheMultiStore() types.CacheMultiStore {
	child := new(multiBranch)
	child.stores.OnParent(&b.stores)
	return any(child).(types.CacheMultiStore)
}

func (b *multiBranch) CacheWrap() types.CacheWrap { return b.CacheMultiStore().(types.CacheWrap) }

func (b *multiBranch) CacheMultiStoreWithVersion(int64) (types.CacheMultiStore, error) {
	panic(branch.NoVersions)
}

func (b *multiBranch) LatestVersion() int64 { panic(branch.NoLatestVersion) }

func (b *multiBranch) GetStoreType() types.StoreType { return types.StoreTypeMulti }

func (b *multiBranch) GetStore(key types.StoreKey) types.Store {
	return b.stores.Member(key).(types.Store)
}

func (b *multiBranch) GetKVStore(key types.StoreKey) types.KVStore {
	store, isBytes := b.stores.Member(key).(*kvBranch[[]byte])
	if !isBytes {
		panic(fmt.Sprintf("store with key %v is not KVStore", key))
	}
	return store
}

func (b *multiBranch) GetObjKVStore(key types.StoreKey) types.ObjKVStore {
	store, isObjects := b.stores.Member(key).(*kvBranch[any])
	if !isObjects {
		panic(fmt.Sprintf("store with key %v is not ObjKVStore", key))
	}
	return store
}

func (b *multiBranch) Write() { b.stores.Write() }
