package multistore

import (
	"compress/zlib"
	"errors"
	"io"
	"math"

	errorsmod "cosmossdk.io/errors"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	protoio "github.com/cosmos/gogoproto/io"

	"memiavl/bindings/go/memiavl"
)

// SetSnapshotInterval tells at which heights state-sync snapshots are taken. The last such
// version is held until [Store.PruneSnapshotHeight].
func (s *Store) SetSnapshotInterval(interval uint64) { s.snapshotInterval = interval }

// PruneSnapshotHeight tells that the snapshot at a height is done.
func (s *Store) PruneSnapshotHeight(height int64) {
	held := s.snapshotView.Load()
	if held != nil && int64(held.Version()) == height && s.snapshotView.CompareAndSwap(held, nil) {
		held.Close()
	}
	s.history.releaseExported(height)
}

func (s *Store) holdForSnapshot(view *memiavl.View) {
	if replaced := s.snapshotView.Swap(view); replaced != nil {
		replaced.Close()
	}
}

// Snapshot writes the stores at a height as state-sync items, byte for byte the stock store's.
// Commits and pruning go on beside it, and [Store.Close] makes it fail.
func (s *Store) Snapshot(height uint64, out protoio.Writer) error {
	view, err := s.viewToExport(height)
	if err != nil {
		return errorsmod.Wrapf(types.ErrLogic, "cannot snapshot height %d: %v", height, err)
	}
	if kept, err := view.Clone(); err == nil {
		s.history.holdExported(kept)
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
	for s.closing.Err() == nil {
		var item snapshottypes.SnapshotItem
		if err := items.ReadMsg(&item); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := out.WriteMsg(&item); err != nil {
			return err
		}
	}
	return memiavl.ErrClosed
}

// viewToExport returns a view for the caller to close.
func (s *Store) viewToExport(height uint64) (*memiavl.View, error) {
	if s.isFaux {
		return nil, errFauxStateSync
	}
	if held := s.snapshotView.Load(); held != nil && uint64(held.Version()) == height {
		if view, err := held.Clone(); err == nil {
			return view, nil
		}
	}
	shared, err := s.viewAt(s.loaded.Load(), int64(min(height, math.MaxInt64)))
	if err != nil {
		return nil, err
	}
	return shared.Clone()
}
