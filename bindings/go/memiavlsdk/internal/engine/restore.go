package engine

import (
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	protoio "github.com/cosmos/gogoproto/io"
	"github.com/cosmos/gogoproto/proto"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Item is one message of a state-sync snapshot. It is a store's name, a node, or neither.
type Item struct {
	Message         proto.Message
	Store           string
	IsStore, IsNode bool
}

// Restore builds and loads a version. It reads up to the first item that belongs to no store.
func (e *Engine) Restore(version uint32, read func() (Item, error)) error {
	if e.isFaux {
		return errFauxStateSync
	}
	old, err := e.replaceableVersion()
	if err != nil {
		return err
	}
	// The loaded version outlives its database, so readers see it meanwhile.
	running, err := e.startImport(old, version)
	if err == nil {
		err = running.feed(read, e.iavlStores())
	}
	// Views of the replaced state would answer for the new one at the same height.
	e.ForgetViews()
	if err := errors.Join(err, e.Load(0, noUpgrades{})); err != nil {
		return err
	}
	e.restored = true
	return nil
}

// replaceableVersion returns the database's version, unless a restore would lose something.
func (e *Engine) replaceableVersion() (uint32, error) {
	db, err := e.open()
	if err != nil {
		return 0, err
	}
	latest, err := LatestCommit(db)
	if err != nil || latest.Version == 0 {
		return 0, err
	}
	earliest, err := db.EarliestVersion()
	if err != nil {
		return 0, err
	}
	if e.restored || earliest != latest.Version || !e.mark.names(latest.Version) {
		advice := "move it away to restore a snapshot"
		if height, _ := e.stockHeight(); height > 0 {
			advice += ", and application.db too, whose state would be imported again"
		}
		return 0, fmt.Errorf("%s already has version %d; %s", e.config.Dir, latest.Version, advice)
	}
	e.config.Logger.Warn("replacing a restored state that no block has followed", "version", latest.Version)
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
func (e *Engine) startImport(old, version uint32) (*runningImport, error) {
	d := &e.database
	d.lock.Lock()
	defer d.lock.Unlock()
	if err := e.checkAvailable(); err != nil {
		return nil, err
	}
	if err := d.release(); err != nil {
		return nil, err
	}
	// The import would make its own directory where a link belongs. The next open begins the archive.
	settings, err := e.libraryConfig(map[string]any{"archive": nil})
	if err != nil {
		return nil, err
	}
	e.replacedArchive = e.replacedArchive || HasArchive(e.config.Dir)
	if err := removeDatabase(e.config.Dir, old); err != nil {
		return nil, err
	}
	if err := e.mark.write(version); err != nil {
		e.config.Logger.Warn("if the node stops before its first block, the database must be removed for another state sync", "err", err)
	}
	items, stream := io.Pipe()
	running := &runningImport{stream: stream, streamed: make(chan struct{}), done: make(chan struct{})}
	options := memiavl.ImportOptions{Version: version, Settings: settings}
	d.importing = running
	go func() {
		defer close(running.done)
		defer items.Close()
		defer context.AfterFunc(e.closing, func() { stream.CloseWithError(memiavl.ErrClosed) })()
		if _, running.err = memiavl.Import(e.config.Dir, items, options); running.err != nil {
			e.mark.clear(e.config.Logger)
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
func (r *runningImport) feed(read func() (Item, error), stores map[string]bool) (err error) {
	// Deferred, so that a reader that panics leaves no import behind.
	err = io.ErrUnexpectedEOF
	defer func() {
		r.stream.CloseWithError(err)
		<-r.done
		err = r.err
	}()
	if err = encodeItems(read, stores, r.stream); err == nil {
		close(r.streamed)
	}
	return err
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
	archive := filepath.Join(dir, links.Archive)
	if err := os.RemoveAll(archive + "-tmp"); err != nil {
		return err
	}
	if err := os.Rename(archive, archive+"-tmp"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("state sync needs an empty directory: %w; if that is a mount point, mount the disk elsewhere and link to it", err)
	}
	for _, name := range DatabaseFiles {
		if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	// Under this name it is a leftover, which the library clears.
	return os.Rename(snapshot, snapshot+"-tmp")
}

// DatabaseFiles is what a database has beside its snapshots and its lock, once its archive is renamed.
var DatabaseFiles = []string{links.Archive + "-tmp", links.Index, "wal", "current", "__control", "__writer"}

func (e *Engine) iavlStores() map[string]bool {
	names := map[string]bool{}
	for name, mounted := range e.mounts {
		if mounted.Kind == IAVL {
			names[name] = true
		}
	}
	return names
}

// encodeItems turns the SDK's items back into the stream that the library reads. It takes each
// store out of awaited as it comes.
func encodeItems(read func() (Item, error), awaited map[string]bool, out io.Writer) error {
	deflater := must(zlib.NewWriterLevel(out, zlib.NoCompression))
	items := protoio.NewDelimitedWriter(deflater)
	for {
		item, err := read()
		switch {
		case err != nil && !errors.Is(err, io.EOF):
			return fmt.Errorf("cannot read the state-sync snapshot: %w", err)
		case item.IsStore && !awaited[item.Store]:
			return logic.errorf("the snapshot repeats store %.100q, or it is not mounted", item.Store)
		case item.IsStore:
			delete(awaited, item.Store)
		case item.IsNode:
		case len(awaited) > 0:
			lacking := keysOf(awaited)
			slices.Sort(lacking)
			return logic.errorf("the snapshot lacks the mounted stores %q", lacking)
		default:
			return deflater.Close()
		}
		if err := items.WriteMsg(item.Message); err != nil {
			return err
		}
	}
}
