package multistore

import (
	"io"
	"maps"
	"sync"

	"cosmossdk.io/store/cachekv"
	"cosmossdk.io/store/tracekv"
	"cosmossdk.io/store/types"
)

type tracer struct {
	lock    sync.Mutex
	writer  io.Writer
	context types.TraceContext
}

func (t *tracer) current() (io.Writer, types.TraceContext) {
	t.lock.Lock()
	defer t.lock.Unlock()
	return t.writer, maps.Clone(t.context)
}

// SetTracer makes the stores that are handed out from now on trace their operations to w.
func (s *Store) SetTracer(w io.Writer) types.MultiStore {
	s.tracer.lock.Lock()
	defer s.tracer.lock.Unlock()
	s.tracer.writer = w
	return s
}

// SetTracingContext adds to what each traced operation is marked with.
func (s *Store) SetTracingContext(context types.TraceContext) types.MultiStore {
	s.tracer.lock.Lock()
	defer s.tracer.lock.Unlock()
	s.tracer.context = s.tracer.context.Merge(context)
	return s
}

// TracingEnabled reports whether there is a tracer.
func (s *Store) TracingEnabled() bool {
	writer, _ := s.tracer.current()
	return writer != nil
}

// CacheWrapWithTrace is [Store.CacheMultiStore]: as in the stock store, [Store.SetTracer] decides.
func (s *Store) CacheWrapWithTrace(io.Writer, types.TraceContext) types.CacheWrap {
	return s.CacheWrap()
}

func (kv *kvStore) CacheWrapWithTrace(w io.Writer, context types.TraceContext) types.CacheWrap {
	return cachekv.NewStore(tracekv.NewStore(kv, w, context))
}

func (b *kvBranch) CacheWrapWithTrace(w io.Writer, context types.TraceContext) types.CacheWrap {
	return cachekv.NewStore(tracekv.NewStore(b, w, context))
}
