package multistore

import (
	"io"
	"maps"

	"cosmossdk.io/store/cachemulti"
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavlsdk/internal/branch"
)

// multiBranch takes the place of the SDK's cachemulti. It becomes a CacheMultiStore only by assertion,
// so that it compiles with a fork of the SDK that adds methods to that. No fork gets one.
type multiBranch struct {
	// It points to own, except in a copy with another tracer.
	stores *branch.Multi
	own    branch.Multi
	// These apply to branches of this one.
	writer  io.Writer
	context types.TraceContext
}

func newMultiBranch(parents map[types.StoreKey]types.CacheWrapper, context types.TraceContext) types.CacheMultiStore {
	b := &multiBranch{context: context}
	b.stores = &b.own
	branch.OnBases(b.stores, parents, newKVBranch)
	return any(b).(types.CacheMultiStore)
}

func (b *multiBranch) CacheMultiStore() types.CacheMultiStore {
	if b.writer != nil {
		parents := map[types.StoreKey]types.CacheWrapper{}
		for _, key := range b.stores.Keys() {
			parents[key.(types.StoreKey)] = b.stores.Member(key).(*kvBranch)
		}
		return newSDKBranch(parents, b.writer, b.context)
	}
	child := &multiBranch{context: b.context}
	child.stores = &child.own
	child.stores.OnParent(b.stores)
	return any(child).(types.CacheMultiStore)
}

func newSDKBranch(parents map[types.StoreKey]types.CacheWrapper, w io.Writer, context types.TraceContext) types.CacheMultiStore {
	// It takes a database and the keys by name, and uses neither.
	return cachemulti.NewStore(nil, parents, nil, w, context)
}

func (b *multiBranch) CacheWrap() types.CacheWrap { return b.CacheMultiStore().(types.CacheWrap) }

func (b *multiBranch) CacheWrapWithTrace(io.Writer, types.TraceContext) types.CacheWrap {
	return b.CacheWrap()
}

func (b *multiBranch) CacheMultiStoreWithVersion(int64) (types.CacheMultiStore, error) {
	panic(branch.NoVersions)
}

func (b *multiBranch) LatestVersion() int64 { panic(branch.NoLatestVersion) }

func (b *multiBranch) GetStoreType() types.StoreType { return types.StoreTypeMulti }

func (b *multiBranch) GetStore(key types.StoreKey) types.Store { return b.GetKVStore(key) }

func (b *multiBranch) GetKVStore(key types.StoreKey) types.KVStore {
	return b.stores.Member(key).(*kvBranch)
}

func (b *multiBranch) Write() { b.stores.Write() }

func (b *multiBranch) TracingEnabled() bool { return b.writer != nil }

// As in the SDK, only the result has the tracer.
func (b *multiBranch) SetTracer(w io.Writer) types.MultiStore {
	return &multiBranch{stores: b.stores, writer: w, context: b.context}
}

// As in the SDK, a context that exists is changed for all branches that share it.
func (b *multiBranch) SetTracingContext(context types.TraceContext) types.MultiStore {
	if b.context == nil {
		return &multiBranch{stores: b.stores, writer: b.writer, context: context}
	}
	maps.Copy(b.context, context)
	return b
}
