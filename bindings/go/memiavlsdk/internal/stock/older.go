package stock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

const (
	// The archive that takes the older heights. Inside the database it is on the same file system, also
	// if that is a mount point, and a running node does not look at it.
	olderDir = "__older"
	// The library's mark of a join that the next writer completes.
	joiningMark = "__joining"
)

// completeJoin comes first, since no reader can open the database before that.
func (i *importer) completeJoin() error {
	if _, noMark := os.Lstat(filepath.Join(i.dir, joiningMark)); noMark != nil {
		return nil
	}
	settings, err := libconfig.Encode(i.Settings)
	if err != nil {
		return err
	}
	db, err := memiavl.Open(i.dir, memiavl.Options{Settings: settings})
	if err != nil {
		return err
	}
	return db.Close()
}

// addOlder imports the heights before the database's earliest into an archive of their own, and joins
// the two. Only the join needs the database's lock.
func (a *archiver) addOlder(ctx context.Context, isConfirmed bool) error {
	older := &importer{Options: a.Options, source: a.source, dir: filepath.Join(a.dir, olderDir), limits: a.limits, surplus: a.surplus}
	exists, err := a.resumeOlder(older)
	if err != nil {
		return err
	}
	if !exists {
		if isWorthwhile, err := a.findsOlder(ctx); err != nil {
			return err
		} else if !isWorthwhile {
			return removeOlder(older.dir)
		}
		if err := links.Share(a.dir, older.dir); err != nil {
			return err
		}
	}

	// The earliest height itself lets the library compare the two.
	last := commitInfo{height: min(a.result.EarliestVersion, a.latest.height)}
	older.From = min(older.From, last.height)
	a.progress.inner.Store(&older.progress)
	err = older.importHistory(ctx, last, exists)
	a.result.VersionsImported += older.result.VersionsImported
	a.result.VersionsAsNodes += older.result.VersionsAsNodes
	a.progress.keptStores.Add(older.progress.keptStores.Load())
	a.lastWithMemoryStores = max(a.lastWithMemoryStores, older.lastWithMemoryStores)
	cause := "neither the source nor the database has them"
	if found := faultIn(err); found != nil {
		cause = found.cause()
	} else if err != nil {
		return err
	}
	if exists, err = memiavl.Exists(older.dir); err == nil && exists {
		err = a.join(older, isConfirmed, cause)
	}
	if err != nil {
		return err
	}
	return removeOlder(older.dir)
}

// resumeOlder reports whether an earlier run has left older heights that the database still lacks.
func (a *archiver) resumeOlder(older *importer) (exists bool, err error) {
	if exists, err = memiavl.Exists(older.dir); err != nil || !exists {
		return false, err
	}
	if err := older.withDatabase(older.noteExtent); err != nil {
		return false, err
	}
	if older.result.EarliestVersion >= a.result.EarliestVersion {
		return false, removeOlder(older.dir)
	}
	older.wasUnfinished, err = memiavl.IsImporting(older.dir)
	return true, err
}

// findsOlder passes over the heights that an earlier run has failed at, since each try reads a whole state.
func (a *archiver) findsOlder(ctx context.Context) (bool, error) {
	earliest := a.result.EarliestVersion
	last := min(earliest-1, a.latest.height)
	if failed, isKnown := a.crossed.before(earliest); isKnown {
		last = min(last, failed.First-1)
	}
	return a.search.findsAny(ctx, max(a.From, 1), last)
}

// confirmEarliest refuses another chain before days are spent on it, if the source has that height.
func (a *archiver) confirmEarliest(db *memiavl.DB) (bool, error) {
	commit, err := readCommit(a.source, a.result.EarliestVersion)
	if isKnown, err := isSound(err); !isKnown {
		return false, err
	}
	view, err := db.ViewAt(uint32(commit.height))
	if errors.Is(err, memiavl.ErrVersionUnavailable) {
		// The node has just pruned it.
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer view.Close()
	if view.AppHash() != commit.appHash {
		return false, fmt.Errorf("the source is of another chain than %s: it has the app hash %v at height %d, not %v",
			a.dir, commit.appHash, commit.height, view.AppHash())
	}
	return true, nil
}

// join takes the cause of a gap between the two.
func (a *archiver) join(older *importer, isConfirmed bool, cause string) error {
	earliest, theirs := a.result.EarliestVersion, gapFile{dir: older.dir}
	if err := older.withDatabase(older.noteExtent); err != nil {
		return err
	}
	last := older.result.Version
	if err := theirs.load(last); err != nil {
		return err
	}
	if err := a.crossed.add(theirs.gaps...); err != nil || older.result.EarliestVersion >= earliest {
		return err
	}
	settings, err := libconfig.Encode(a.Settings)
	if err != nil {
		return err
	}
	a.progress.isJoining.Store(true)
	isShown, err := memiavl.JoinHistory(a.dir, older.dir, settings)
	if errors.Is(err, memiavl.ErrLocked) {
		return fmt.Errorf("the heights %d to %d are ready, but %w; stop the node, and run the same command again to add them",
			older.result.EarliestVersion, last, err)
	} else if err != nil {
		return fmt.Errorf("%w; the older heights stay in %s until they are added, or you delete that", err, older.dir)
	}
	if !isShown && !isConfirmed {
		a.warn("the source ends at height %d, and the database began at %d, so nothing shows that they are of the same chain", last, earliest)
	}
	if err := a.withDatabase(a.noteExtent); err != nil {
		return err
	}
	var between []gap
	for _, lost := range a.lost {
		if first := int64(lost[0]); first > last && first < earliest {
			between = append(between, gap{first, int64(lost[1]), []string{cause}})
		}
	}
	return a.crossed.add(between...)
}

// removeOlder first takes its name, so that no kill leaves half an archive under it.
func removeOlder(dir string) error {
	trash := dir + "-tmp"
	if err := os.RemoveAll(trash); err != nil {
		return err
	}
	if err := os.Rename(dir, trash); err == nil {
		if err := links.SyncParent(dir); err != nil {
			return err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return errors.Join(links.Unshare(filepath.Dir(dir), dir), os.RemoveAll(trash))
}
