package multistore

import (
	"bytes"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"

	errorsmod "cosmossdk.io/errors"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	protoio "github.com/cosmos/gogoproto/io"

	"memiavl/bindings/go/memiavl"
)

// Restore builds the state at a height from state-sync items, which are not trusted, and loads it.
// It returns the first item of the extensions, if there are any.
//
// Nothing may have been committed. After a failure that is still so, and another snapshot can be tried.
func (s *Store) Restore(height uint64, format uint32, in protoio.Reader) (snapshottypes.SnapshotItem, error) {
	var none snapshottypes.SnapshotItem
	if format != snapshottypes.CurrentFormat {
		return none, errorsmod.Wrapf(snapshottypes.ErrUnknownFormat, "format %d", format)
	}
	if height == 0 || height > math.MaxUint32 {
		return none, errorsmod.Wrapf(snapshottypes.ErrInvalidMetadata, "cannot restore height %d", height)
	}
	items := s.newItemStream(in)
	err := s.replaceEmptyDatabase(func(config string) error {
		_, err := memiavl.Import(s.config.Dir, items, memiavl.ImportOptions{Version: uint32(height), Settings: config})
		return err
	})
	if err != nil {
		return none, err
	}
	return items.next, nil
}

// replaceEmptyDatabase loads what build has made or, if that failed, a new empty database.
func (s *Store) replaceEmptyDatabase(build func(config string) error) error {
	db, err := s.open()
	if err != nil {
		return err
	}
	latest, err := latestCommit(db)
	if err != nil {
		return err
	}
	if latest.Version > 0 {
		return fmt.Errorf("%s already has version %d; move it away to restore a snapshot", s.config.Dir, latest.Version)
	}
	// The loaded version outlives its database, so readers see an empty state meanwhile.
	d := &s.database
	d.lock.Lock()
	if err = d.release(); err == nil {
		err = removeEmptyDatabase(s.config.Dir)
	}
	if err == nil {
		err = build(d.config)
	}
	d.lock.Unlock()
	return errors.Join(err, s.LoadLatestVersion())
}

// removeEmptyDatabase keeps the directory, which may be a link or a mount point, and any file that
// is not the database's. Wherever it is interrupted, the rest opens as an empty database.
func removeEmptyDatabase(dir string) error {
	snapshot := filepath.Join(dir, fmt.Sprintf("snapshot-%020d", 0))
	for _, name := range databaseFiles {
		if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	// Under this name it is a leftover, which the library clears.
	return os.Rename(snapshot, snapshot+"-tmp")
}

// What a database has beside its snapshots and its lock.
var databaseFiles = []string{"wal", "current", "__control", "__writer"}

// itemStream turns the SDK's items back into the stream that the library reads, up to the first
// that belongs to no store.
type itemStream struct {
	in protoio.Reader
	// The mounted stores that have not come yet.
	awaited  map[string]bool
	encoded  bytes.Buffer
	deflater *zlib.Writer
	items    protoio.Writer
	next     snapshottypes.SnapshotItem
	ended    bool
}

func (s *Store) newItemStream(in protoio.Reader) *itemStream {
	stream := &itemStream{in: in, awaited: map[string]bool{}}
	for key, kind := range s.mounts {
		if kind == types.StoreTypeIAVL {
			stream.awaited[key.Name()] = true
		}
	}
	stream.deflater = must(zlib.NewWriterLevel(&stream.encoded, zlib.NoCompression))
	stream.items = protoio.NewDelimitedWriter(stream.deflater)
	return stream
}

func (s *itemStream) Read(buffer []byte) (int, error) {
	for s.encoded.Len() == 0 && !s.ended {
		if err := s.encodeItem(); err != nil {
			return 0, err
		}
	}
	return s.encoded.Read(buffer)
}

func (s *itemStream) encodeItem() error {
	var item snapshottypes.SnapshotItem
	if err := s.in.ReadMsg(&item); err != nil && !errors.Is(err, io.EOF) {
		return fmt.Errorf("cannot read the state-sync snapshot: %w", err)
	}
	switch store := item.GetStore(); {
	case store != nil && !s.awaited[store.Name]:
		return errorsmod.Wrapf(types.ErrLogic, "the snapshot repeats store %.100q, or it is not mounted", store.Name)
	case store != nil:
		delete(s.awaited, store.Name)
	case item.GetIAVL() != nil:
	case len(s.awaited) > 0:
		return errorsmod.Wrapf(types.ErrLogic, "the snapshot lacks the mounted stores %q", slices.Sorted(maps.Keys(s.awaited)))
	default:
		s.next, s.ended = item, true
		return s.deflater.Close()
	}
	return s.items.WriteMsg(&item)
}
