package multistore

import (
	"math"

	errorsmod "cosmossdk.io/errors"
	snapshottypes "github.com/cosmos/cosmos-sdk/store/v2/snapshots/types"
	protoio "github.com/cosmos/gogoproto/io"
	"github.com/cosmos/gogoproto/proto"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// Snapshot writes the stores at a height as state-sync items, byte for byte the stock store's.
// Commits and pruning go on beside it, and Close makes it fail.
func (s *Store) Snapshot(height uint64, out protoio.Writer) error {
	return s.engine.Snapshot(height, out, func() proto.Message { return &snapshottypes.SnapshotItem{} })
}

// Restore builds the state at a height from state-sync items, which are not trusted, and loads it.
// It returns the first item of the extensions, if there are any.
//
// The database must be empty, or hold only what an earlier run of the node has restored. After a
// failure it is empty, and another snapshot can be tried. Close makes it fail.
func (s *Store) Restore(height uint64, format uint32, in protoio.Reader) (snapshottypes.SnapshotItem, error) {
	var none, item snapshottypes.SnapshotItem
	if format != snapshottypes.CurrentFormat {
		return none, errorsmod.Wrapf(snapshottypes.ErrUnknownFormat, "format %d", format)
	}
	if height == 0 || height > math.MaxUint32 {
		return none, errorsmod.Wrapf(snapshottypes.ErrInvalidMetadata, "cannot restore height %d", height)
	}
	err := s.engine.Restore(uint32(height), func() (engine.Item, error) {
		item.Reset()
		err := in.ReadMsg(&item)
		return engine.Item{Message: &item, Store: item.GetStore().GetName(), IsStore: item.GetStore() != nil, IsNode: item.GetIAVL() != nil}, err
	})
	if err != nil {
		return none, err
	}
	return item, nil
}
