package compat

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"testing"

	"cosmossdk.io/log"
	"cosmossdk.io/store/snapshots"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	dbm "github.com/cosmos/cosmos-db"
)

// wasm stands for a module that keeps data outside the stores.
type wasm struct{ payloads [][]byte }

func (*wasm) SnapshotName() string       { return "wasm" }
func (*wasm) SnapshotFormat() uint32     { return 1 }
func (*wasm) SupportedFormats() []uint32 { return []uint32{1} }

func (w *wasm) SnapshotExtension(_ uint64, write snapshottypes.ExtensionPayloadWriter) (err error) {
	for _, payload := range w.payloads {
		err = errors.Join(err, write(payload))
	}
	return err
}

func (w *wasm) RestoreExtension(_ uint64, _ uint32, read snapshottypes.ExtensionPayloadReader) error {
	payload, err := read()
	for ; err == nil; payload, err = read() {
		w.payloads = append(w.payloads, payload)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// node is a chain with the SDK's snapshot manager.
type node struct {
	*chain
	wasm      wasm
	snapshots *snapshots.Store
	manager   *snapshots.Manager
}

var busyStores = []string{"acc", "bank"}

func newNode(t *testing.T) *node {
	store, err := snapshots.NewStore(dbm.NewMemDB(), t.TempDir())
	check(t, err)
	n := &node{chain: newChain(t, newRandom(t), "acc", "bank", "code", "empty"), snapshots: store}
	n.emptyValues = true
	n.manager = snapshots.NewManager(store, snapshottypes.SnapshotOptions{}, n.Store, nil, log.NewNopLogger())
	check(t, n.manager.RegisterExtensions(&n.wasm))
	return n
}

// newBigNode has 25 MB that do not compress, which make three chunks.
func newBigNode(t *testing.T) *node {
	n := newNode(t)
	for range 500 {
		n.set("code", n.bytes(8), n.bytes(50_000))
	}
	n.grow(32, busyStores...)
	return n
}

// load restores from an archive with the checks of `snapshots load` and `snapshots restore`.
func (n *node) load(archive string) {
	t := n.t
	packed, err := os.ReadFile(archive)
	check(t, err)
	unzipped, err := gzip.NewReader(bytes.NewReader(packed))
	check(t, err)
	files := tar.NewReader(unzipped)
	read := func(name string) []byte {
		header, err := files.Next()
		check(t, err)
		requireEqual(t, "the name of the next file", []byte(header.Name), []byte(name))
		content, err := io.ReadAll(files)
		check(t, err)
		return content
	}

	var described snapshottypes.Snapshot
	check(t, described.Unmarshal(read("_snapshot")))
	chunks := make(chan io.ReadCloser, described.Chunks)
	for index := range int(described.Chunks) {
		chunks <- io.NopCloser(bytes.NewReader(read(strconv.Itoa(index))))
	}
	close(chunks)
	saved, err := n.snapshots.Save(described.Height, described.Format, chunks)
	check(t, err)
	if !reflect.DeepEqual(saved, &described) {
		t.Fatalf("the archive says %v, and its chunks give %v", &described, saved)
	}
	check(t, n.manager.RestoreLocalSnapshot(described.Height, described.Format))
	n.next.Upgrades = nil
}

func TestSDKImportsOurArchiveAndGoesOn(t *testing.T) {
	source, db, archive := newBigNode(t), t.TempDir(), filepath.Join(t.TempDir(), "state.tar.gz")
	source.applyTo(db)
	if chunks := memiavl[report](t, nil, "export", db, archive).Chunks; chunks != 3 {
		t.Fatalf("the archive has %d chunks", chunks)
	}

	joined := newNode(t)
	joined.load(archive)
	requireEqual(t, "the imported app hash", joined.LastCommitID().Hash, source.LastCommitID().Hash)
	// No hash covers the routing keys, but these writes follow them.
	joined.written = source.written
	joined.grow(10, busyStores...)
	joined.applyTo(db)
}

func TestStockNodeMigratesToUsAndBackWithItsExtensions(t *testing.T) {
	source, db, archive := newBigNode(t), t.TempDir(), filepath.Join(t.TempDir(), "state.tar.gz")
	source.wasm.payloads = [][]byte{source.bytes(1 << 20), source.bytes(10)}
	id := source.LastCommitID()
	snapshot, err := source.manager.Create(uint64(id.Version))
	check(t, err)

	chunkDirectory := filepath.Dir(source.snapshots.PathChunk(snapshot.Height, snapshot.Format, 0))
	restored := memiavl[struct {
		report
		Extensions struct{ File string }
	}](t, nil, "restore", chunkDirectory, db)
	requireEqual(t, "the restored app hash", restored.AppHash, id.Hash)
	source.lines = nil
	source.grow(10, busyStores...)
	source.applyTo(db)

	memiavl[report](t, nil, "export", db, archive, "--extensions", restored.Extensions.File)
	back := newNode(t)
	back.load(archive)
	requireEqual(t, "the imported app hash", back.LastCommitID().Hash, source.LastCommitID().Hash)
	if !reflect.DeepEqual(back.wasm, source.wasm) {
		t.Fatalf("%d payloads came back, and they are not the same", len(back.wasm.payloads))
	}
}
