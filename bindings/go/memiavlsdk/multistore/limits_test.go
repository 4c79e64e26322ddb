//go:build go1.25

package multistore

import (
	"bytes"
	"math"
	"testing"

	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	protoio "github.com/cosmos/gogoproto/io"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func TestLastHeightIsCommittedAndRestoredAndNoLaterOne(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	check(store.SetInitialVersion(math.MaxUint32))
	last := commitBlocks(store, 1)
	require.EqualValues(t, math.MaxUint32, last.Version)

	var items bytes.Buffer
	check(store.Snapshot(math.MaxUint32, protoio.NewDelimitedWriter(&items)))
	restored := load(newOurs(t, Config{}, bank))
	restore := func(height uint64) error {
		in := protoio.NewDelimitedReader(bytes.NewReader(items.Bytes()), math.MaxInt32)
		_, err := restored.Restore(height, snapshottypes.CurrentFormat, in)
		return err
	}
	require.ErrorIs(t, restore(math.MaxUint32+1), snapshottypes.ErrInvalidMetadata)
	require.NoError(t, restore(math.MaxUint32))
	require.Equal(t, last, restored.LastCommitID())

	require.Panics(t, func() { store.Commit() })
	require.Equal(t, last, store.LastCommitID())
}

func TestHeightOutside32BitsIsNotTakenForItsLowBits(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	last := commitBlocks(store, 2)
	for _, height := range []int64{1<<32 + 1, 1 - 1<<32} {
		_, err := store.CacheMultiStoreWithVersion(height)
		require.ErrorIs(t, err, memiavl.ErrVersionUnavailable)
		_, err = store.Query(&types.RequestQuery{Path: "/bank/key", Data: []byte("height"), Height: height, Prove: true})
		require.Error(t, err)
		require.Error(t, store.Snapshot(uint64(height), protoio.NewDelimitedWriter(&bytes.Buffer{})))
		require.Error(t, store.RollbackToVersion(height))
		require.ErrorIs(t, store.LoadVersion(height), memiavl.ErrVersionUnavailable)
	}
	require.Equal(t, last, load(store).LastCommitID())
}
