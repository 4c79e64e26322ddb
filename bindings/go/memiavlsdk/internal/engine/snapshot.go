package engine

import (
	"compress/zlib"
	"errors"
	"io"
	"math"

	protoio "github.com/cosmos/gogoproto/io"
	"github.com/cosmos/gogoproto/proto"

	"memiavl/bindings/go/memiavl"
)

func (e *Engine) endSnapshot(height int64) {
	held := e.snapshotView.Load()
	if held != nil && int64(held.Version()) == height && e.snapshotView.CompareAndSwap(held, nil) {
		held.Close()
	}
	e.history.releaseExported(height)
}

func (e *Engine) holdForSnapshot(view *memiavl.View) {
	if replaced := e.snapshotView.Swap(view); replaced != nil {
		replaced.Close()
	}
}

// Snapshot writes the stores at a height as state-sync items, byte for byte the stock store's.
// Commits and pruning go on beside it, and [Engine.Close] makes it fail.
func (e *Engine) Snapshot(height uint64, out protoio.Writer, newItem func() proto.Message) error {
	view, err := e.viewToExport(height)
	if err != nil {
		return logic.errorf("cannot snapshot height %d: %v", height, err)
	}
	if kept, err := view.Clone(); err == nil {
		e.history.holdExported(kept)
	}
	// The SDK compresses items by itself, so that all nodes make the same chunks.
	stream, exported := io.Pipe()
	defer stream.Close()
	go func() {
		defer view.Close()
		exported.CloseWithError(view.Export(exported))
	}()
	inflated, err := zlib.NewReader(stream)
	if err != nil {
		return err
	}
	items := protoio.NewDelimitedReader(inflated, math.MaxInt32)
	for e.closing.Err() == nil {
		item := newItem()
		if err := items.ReadMsg(item); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := out.WriteMsg(item); err != nil {
			return err
		}
	}
	return memiavl.ErrClosed
}

// viewToExport returns a view for the caller to close.
func (e *Engine) viewToExport(height uint64) (*memiavl.View, error) {
	if e.isFaux {
		return nil, errFauxStateSync
	}
	if held := e.snapshotView.Load(); held != nil && uint64(held.Version()) == height {
		if view, err := held.Clone(); err == nil {
			return view, nil
		}
	}
	shared, err := e.viewAt(e.loaded.Load(), int64(min(height, math.MaxInt64)))
	if err != nil {
		return nil, err
	}
	return shared.Clone()
}
