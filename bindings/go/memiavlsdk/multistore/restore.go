package multistore

import (
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	errorsmod "cosmossdk.io/errors"
	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	protoio "github.com/cosmos/gogoproto/io"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Restore builds the state at a height from state-sync items, which are not trusted, and loads it.
// It returns the first item of the extensions, if there are any.
//
// The database must be empty, or hold only what an earlier run of the node has restored. After a
// failure it is empty, and another snapshot can be tried. [Store.Close] makes it fail.
func (s *Store) Restore(height uint64, format uint32, in protoio.Reader) (snapshottypes.SnapshotItem, error) {
	var none snapshottypes.SnapshotItem
	if s.isFaux {
		return none, errFauxStateSync
	}
	if format != snapshottypes.CurrentFormat {
		return none, errorsmod.Wrapf(snapshottypes.ErrUnknownFormat, "format %d", format)
	}
	if height == 0 || height > math.MaxUint32 {
		return none, errorsmod.Wrapf(snapshottypes.ErrInvalidMetadata, "cannot restore height %d", height)
	}
	old, err := s.replaceableVersion()
	if err != nil {
		return none, err
	}
	var next snapshottypes.SnapshotItem
	// The loaded version outlives its database, so readers see it meanwhile.
	running, err := s.startImport(old, uint32(height))
	if err == nil {
		next, err = running.feed(in, s.iavlStores())
	}
	// Views of the replaced state would answer for the new one at the same height.
	s.history.close()
	if err := errors.Join(err, s.LoadLatestVersion()); err != nil {
		return none, err
	}
	s.restored = true
	return next, nil
}

// replaceableVersion returns the database's version, unless a restore would lose something.
func (s *Store) replaceableVersion() (uint32, error) {
	db, err := s.open()
	if err != nil {
		return 0, err
	}
	latest, err := latestCommit(db)
	if err != nil || latest.Version == 0 {
		return 0, err
	}
	earliest, err := db.EarliestVersion()
	if err != nil {
		return 0, err
	}
	if s.restored || earliest != latest.Version || !s.mark.names(latest.Version) {
		advice := "move it away to restore a snapshot"
		if height, _ := s.stockHeight(); height > 0 {
			advice += ", and application.db too, whose state would be imported again"
		}
		return 0, fmt.Errorf("%s already has version %d; %s", s.config.Dir, latest.Version, advice)
	}
	s.config.Logger.Warn("replacing a restored state that no block has followed", "version", latest.Version)
	return latest.Version, nil
}

// runningImport is the library's half of a restore. It has a goroutine of its own and holds no
// lock, because the SDK's reader cannot be interrupted, and waits for ever once the node stops.
type runningImport struct {
	stream *io.PipeWriter
	// Closed once the library has all items, and checks them.
	streamed chan struct{}
	done     chan struct{}
	err      error
}

// startImport removes the database, which is at version old, and starts to build the new one.
func (s *Store) startImport(old, version uint32) (*runningImport, error) {
	d := &s.database
	d.lock.Lock()
	defer d.lock.Unlock()
	if err := s.checkAvailable(); err != nil {
		return nil, err
	}
	if err := d.release(); err != nil {
		return nil, err
	}
	// The import would make its own directory where a link belongs. The next open begins the archive.
	settings, err := s.libraryConfig(map[string]any{"archive": nil})
	if err != nil {
		return nil, err
	}
	s.replacedArchive = s.replacedArchive || hasArchive(s.config.Dir)
	if err := removeDatabase(s.config.Dir, old); err != nil {
		return nil, err
	}
	if err := s.mark.write(version); err != nil {
		s.config.Logger.Warn("if the node stops before its first block, the database must be removed for another state sync", "err", err)
	}
	items, stream := io.Pipe()
	running := &runningImport{stream: stream, streamed: make(chan struct{}), done: make(chan struct{})}
	options := memiavl.ImportOptions{Version: version, Settings: settings}
	d.importing = running
	go func() {
		defer close(running.done)
		defer items.Close()
		defer context.AfterFunc(s.closing, func() { stream.CloseWithError(memiavl.ErrClosed) })()
		if _, running.err = memiavl.Import(s.config.Dir, items, options); running.err != nil {
			s.mark.clear(s.config.Logger)
		}
	}()
	return running, nil
}

func (r *runningImport) isRunning() bool {
	if r == nil {
		return false
	}
	select {
	case <-r.done:
		return false
	default:
		return true
	}
}

// feed hands over the items, and waits for the result.
func (r *runningImport) feed(in protoio.Reader, stores map[string]bool) (next snapshottypes.SnapshotItem, err error) {
	// Deferred, so that a reader that panics leaves no import behind.
	err = io.ErrUnexpectedEOF
	defer func() {
		r.stream.CloseWithError(err)
		<-r.done
		err = r.err
	}()
	if next, err = encodeItems(in, stores, r.stream); err == nil {
		close(r.streamed)
	}
	return next, err
}

// awaitCleanup waits until an interrupted import has removed its files. The check at the end cannot
// be interrupted and reads the whole state, so it is left to run; the process may exit under it.
func (r *runningImport) awaitCleanup() {
	if r == nil {
		return
	}
	select {
	case <-r.done:
	case <-r.streamed:
	}
}

// removeDatabase removes one that has a single version. It keeps the directory, which may be a link
// or a mount point, and any file that is not the database's. Wherever it is interrupted, the rest
// opens at that version or empty.
func removeDatabase(dir string, version uint32) error {
	snapshot := filepath.Join(dir, fmt.Sprintf("snapshot-%020d", version))
	if err := links.Save(dir); err != nil {
		return err
	}
	// It goes by a rename, because a database whose archive has no record needs a repair.
	archive := filepath.Join(dir, archiveDir)
	if err := os.RemoveAll(archive + "-tmp"); err != nil {
		return err
	}
	if err := os.Rename(archive, archive+"-tmp"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("state sync needs an empty directory: %w; if that is a mount point, mount the disk elsewhere and link to it", err)
	}
	for _, name := range databaseFiles {
		if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	// Under this name it is a leftover, which the library clears.
	return os.Rename(snapshot, snapshot+"-tmp")
}

const (
	archiveDir = links.Archive
	indexDir   = links.Index
)

// What a database has beside its snapshots and its lock, once its archive is renamed.
var databaseFiles = []string{archiveDir + "-tmp", indexDir, "wal", "current", "__control", "__writer"}

func (s *Store) iavlStores() map[string]bool {
	names := map[string]bool{}
	for key, kind := range s.mounts {
		if kind == types.StoreTypeIAVL {
			names[key.Name()] = true
		}
	}
	return names
}

// encodeItems turns the SDK's items back into the stream that the library reads, and returns the
// first that belongs to no store. It takes each store out of awaited as it comes.
func encodeItems(in protoio.Reader, awaited map[string]bool, out io.Writer) (none snapshottypes.SnapshotItem, _ error) {
	deflater := must(zlib.NewWriterLevel(out, zlib.NoCompression))
	items := protoio.NewDelimitedWriter(deflater)
	for {
		var item snapshottypes.SnapshotItem
		if err := in.ReadMsg(&item); err != nil && !errors.Is(err, io.EOF) {
			return none, fmt.Errorf("cannot read the state-sync snapshot: %w", err)
		}
		switch store := item.GetStore(); {
		case store != nil && !awaited[store.Name]:
			return none, errorsmod.Wrapf(types.ErrLogic, "the snapshot repeats store %.100q, or it is not mounted", store.Name)
		case store != nil:
			delete(awaited, store.Name)
		case item.GetIAVL() != nil:
		case len(awaited) > 0:
			lacking := keysOf(awaited)
			slices.Sort(lacking)
			return none, errorsmod.Wrapf(types.ErrLogic, "the snapshot lacks the mounted stores %q", lacking)
		default:
			return item, deflater.Close()
		}
		if err := items.WriteMsg(&item); err != nil {
			return none, err
		}
	}
}
