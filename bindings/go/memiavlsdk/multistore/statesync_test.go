//go:build go1.25

package multistore

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	pruningtypes "cosmossdk.io/store/pruning/types"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	protoio "github.com/cosmos/gogoproto/io"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

// extension is a module with data outside the stores.
type extension struct {
	name     string
	payloads [][]byte
}

func (e *extension) SnapshotName() string { return e.name }

func (e *extension) SnapshotFormat() uint32 { return 1 }

func (e *extension) SupportedFormats() []uint32 { return []uint32{1} }

func (e *extension) SnapshotExtension(_ uint64, write snapshottypes.ExtensionPayloadWriter) error {
	for _, payload := range e.payloads {
		check(write(payload))
	}
	return nil
}

func (e *extension) RestoreExtension(_ uint64, _ uint32, read snapshottypes.ExtensionPayloadReader) error {
	for payload, err := read(); !errors.Is(err, io.EOF); payload, err = read() {
		e.payloads = append(e.payloads, must(payload, err))
	}
	return nil
}

func TestSnapshotsWithExtensionsAreTheStockStores(t *testing.T) {
	empty, noise := types.NewKVStoreKey("empty"), make([]byte, 11_000_000)
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	wasm, zk := &extension{"wasm", [][]byte{{1}, {2, 3}}}, &extension{"zk", [][]byte{{4}}}
	ours, stock := load(newOurs(t, Config{}, bank, empty)), load(newStock(dbm.NewMemDB(), bank, empty))
	for _, store := range []rootStore{ours, stock} {
		store.GetKVStore(bank).Set([]byte("more than a chunk"), noise)
		commitBlocks(store, 30)
	}
	source := newManager(t, ours, wasm, zk)
	snapshot := must(source.Create(30))
	require.Equal(t, must(newManager(t, stock, wasm, zk).Create(30)), snapshot)
	require.EqualValues(t, 2, snapshot.Chunks)

	// A directory that is a link must stay one.
	link := filepath.Join(t.TempDir(), "memiavl.db")
	check(os.Symlink(t.TempDir(), link))
	restored, newWasm, newZk := load(newOurs(t, Config{Dir: link}, bank, empty)), &extension{name: "wasm"}, &extension{name: "zk"}
	check(restored.SetInitialVersion(7))
	check(transfer(snapshot, source, newManager(t, restored, newWasm, newZk)))
	require.Equal(t, []*extension{wasm, zk}, []*extension{newWasm, newZk})
	require.Equal(t, commitBlocks(stock, 2), commitBlocks(restored, 2))
	require.FileExists(t, filepath.Join(must(os.Readlink(link)), "LOCK"))
}

// itemList is an uncompressed snapshot, for tests to damage.
type itemList []snapshottypes.SnapshotItem

func (l *itemList) WriteMsg(item proto.Message) error {
	*l = append(*l, *item.(*snapshottypes.SnapshotItem))
	return nil
}

func (l itemList) restoreInto(store *Store, height uint64, trailer ...byte) error {
	var encoded bytes.Buffer
	for _, item := range l {
		check(protoio.NewDelimitedWriter(&encoded).WriteMsg(&item))
	}
	encoded.Write(trailer)
	_, err := store.Restore(height, snapshottypes.CurrentFormat, protoio.NewDelimitedReader(&encoded, 1<<20))
	return err
}

func TestBadSnapshotLeavesRoomForAGoodOne(t *testing.T) {
	source := load(newOurs(t, Config{}, bank))
	committed := commitBlocks(source, 8)
	var good itemList
	check(source.Snapshot(8, &good))
	stranger := snapshottypes.SnapshotItem{Item: &snapshottypes.SnapshotItem_Store{Store: &snapshottypes.SnapshotStoreItem{Name: "zone"}}}
	swapped := slices.Clone(good)
	swapped[1], swapped[2] = swapped[2], swapped[1]

	store := load(newOurs(t, Config{}, bank))
	for _, bad := range []struct {
		items   itemList
		trailer []byte
		message string
	}{
		{nil, nil, `lacks the mounted stores ["bank"]`},
		{slices.Concat(good, itemList{stranger}), nil, `store "zone", or it is not mounted`},
		{slices.Concat(good, good), nil, `repeats store "bank"`},
		{good[:len(good)-1], nil, `in store "bank"`},
		{swapped, nil, `in store "bank"`},
		{good, []byte{9, 1}, "cannot read the state-sync snapshot"},
	} {
		require.ErrorContains(t, bad.items.restoreInto(store, 8, bad.trailer...), bad.message)
		require.Zero(t, store.LatestVersion())
		require.Nil(t, store.GetKVStore(bank).Get([]byte("height")))
	}
	require.ErrorIs(t, good.restoreInto(store, 1<<32+8), snapshottypes.ErrInvalidMetadata)

	require.NoError(t, good.restoreInto(store, 8))
	require.ErrorContains(t, good.restoreInto(store, 9), "already has version 8")
	require.Equal(t, committed, store.LastCommitID())
}

// readingExtension takes its payload from the state at the snapshot's height, as CosmWasm does.
type readingExtension struct {
	extension
	store *Store
}

func (e *readingExtension) SnapshotExtension(height uint64, write snapshottypes.ExtensionPayloadWriter) error {
	past, err := e.store.CacheMultiStoreWithVersion(int64(height))
	if err != nil {
		return err
	}
	return write(past.GetKVStore(bank).Get([]byte("height")))
}

func TestDueSnapshotSurvivesPruning(t *testing.T) {
	store := newOurs(t, Config{Settings: map[string]any{"recent-versions": 0, "incremental-trees": []string{"none"}}}, bank)
	store.SetPruning(pruningtypes.NewPruningOptions(pruningtypes.PruningEverything))
	store.SetSnapshotInterval(10)
	due := commitBlocks(load(store), 10)
	for range 3 {
		commitBlocks(store, 3)
		check(store.engine.DB().Snapshot(memiavl.SnapshotAuto))
	}
	_, err := store.CacheMultiStoreWithVersion(10)
	require.ErrorIs(t, err, memiavl.ErrVersionUnavailable)

	source := newManager(t, store, &readingExtension{extension{name: "wasm"}, store})
	restored, wasm := load(newStock(dbm.NewMemDB(), bank)), &extension{name: "wasm"}
	check(transfer(must(source.Create(10)), source, newManager(t, restored, wasm)))
	require.Equal(t, due, restored.LastCommitID())
	require.Equal(t, [][]byte{restored.GetKVStore(bank).Get([]byte("height"))}, wasm.payloads)

	runtime.GC()
	for _, height := range []uint64{0, 10, 20, 1 << 63} {
		require.ErrorIs(t, store.Snapshot(height, &itemList{}), types.ErrLogic)
	}
}

type failingWriter struct{}

func (failingWriter) WriteMsg(proto.Message) error { return io.ErrShortWrite }

func TestSnapshotStopsWhenItsWriterFails(t *testing.T) {
	store := load(newOurs(t, Config{}, bank))
	commitBlocks(store, 1)
	require.ErrorIs(t, store.Snapshot(1, failingWriter{}), io.ErrShortWrite)
}
