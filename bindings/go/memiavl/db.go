package memiavl

// #include "memiavl.h"
import "C"

import "fmt"

// DB is an open database: the one writer of a directory, or one of any number of read-only handles.
type DB struct {
	handle handle[*C.MemiavlDb]
}

// Exists reports whether dir holds a database, sound or not.
func Exists(dir string) (bool, error) {
	var exists C.bool
	err := takeError(C.memiavl_db_exists(lendString(dir), &exists))
	return bool(exists), err
}

// Open opens the database in dir at its latest version.
func Open(dir string, options Options) (*DB, error) {
	var flags C.uint32_t
	if options.CreateIfMissing {
		flags |= C.MEMIAVL_OPEN_CREATE_IF_MISSING
	}
	if options.ReadOnly {
		flags |= C.MEMIAVL_OPEN_READ_ONLY
	}
	var opened *C.MemiavlDb
	failure := C.memiavl_db_open(lendString(dir), lendString(options.Settings), flags, &opened)
	if failure != nil {
		return nil, takeError(failure)
	}
	db := &DB{}
	db.handle.own(opened, func(db *C.MemiavlDb) { C.memiavl_error_free(C.memiavl_db_close(db)) })
	return db, nil
}

func (db *DB) call(function func(*C.MemiavlDb) *C.MemiavlError) error {
	return db.handle.shared(func(db *C.MemiavlDb) error { return takeError(function(db)) })
}

// View returns the latest version. It never waits for a commit.
func (db *DB) View() (*View, error) {
	var view *C.MemiavlView
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_view(db, &view) })
	return newView(view, err)
}

// ViewAt returns any version from [DB.EarliestVersion] to the latest. One that is no longer in
// memory is loaded from a snapshot and the log.
func (db *DB) ViewAt(version uint32) (*View, error) {
	var view *C.MemiavlView
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError {
		return C.memiavl_db_view_at(db, C.uint32_t(version), &view)
	})
	return newView(view, err)
}

// Fork returns the next block, to write.
func (db *DB) Fork() (*Fork, error) {
	view, err := db.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	return view.Fork()
}

// Commit makes a fork of the latest version the next version, whole or not at all, and by default
// durable. It closes the fork, also on failure.
func (db *DB) Commit(block *Fork) (Commit, error) {
	var commit C.MemiavlCommit
	err := block.handOver(func(fork *C.MemiavlFork) error {
		return db.call(func(db *C.MemiavlDb) *C.MemiavlError {
			return C.memiavl_db_commit(db, fork, &commit)
		})
	})
	return toCommit(commit), err
}

// EarliestVersion returns the oldest version that can be viewed or rolled back to.
func (db *DB) EarliestVersion() (uint32, error) {
	var version C.uint32_t
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError {
		return C.memiavl_db_earliest_version(db, &version)
	})
	return uint32(version), err
}

// LostVersions returns the first and the last of each range of versions that an archive has lost,
// oldest first.
func (db *DB) LostVersions() ([][2]uint32, error) {
	var buffer C.MemiavlBuffer
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_lost_versions(db, &buffer) })
	lines := takeLines(buffer)
	lost := make([][2]uint32, len(lines))
	for i := 0; err == nil && i < len(lines); i++ {
		_, err = fmt.Sscan(lines[i], &lost[i][0], &lost[i][1])
	}
	return lost, err
}

// LiveViews counts the views, forks and unfinished iterators that are open. A leak shows here.
func (db *DB) LiveViews() (int, error) {
	var count C.size_t
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_live_views(db, &count) })
	return int(count), err
}

// Problems returns what needs an operator's attention. It reads no file.
func (db *DB) Problems() ([]string, error) {
	var lines C.MemiavlBuffer
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_problems(db, &lines) })
	return takeLines(lines), err
}

// SetInitialVersion sets the version of the first commit, before there is one.
// Open forks become stale.
func (db *DB) SetInitialVersion(version uint32) error {
	return db.call(func(db *C.MemiavlDb) *C.MemiavlError {
		return C.memiavl_db_set_initial_version(db, C.uint32_t(version))
	})
}

// Rollback makes version the latest, and removes the later ones for good.
// Views stay valid, and forks become stale.
func (db *DB) Rollback(version uint32) error {
	return db.call(func(db *C.MemiavlDb) *C.MemiavlError {
		return C.memiavl_db_rollback(db, C.uint32_t(version))
	})
}

// An incremental snapshot is full if there is none to stand on.
const (
	SnapshotAuto        SnapshotKind = C.MEMIAVL_SNAPSHOT_AUTO // the settings pick
	SnapshotFull        SnapshotKind = C.MEMIAVL_SNAPSHOT_FULL
	SnapshotIncremental SnapshotKind = C.MEMIAVL_SNAPSHOT_INCREMENTAL
)

// Snapshot writes a snapshot of the latest version now, and prunes. Scheduled snapshots need no call.
func (db *DB) Snapshot(kind SnapshotKind) error {
	return db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_snapshot(db, C.uint32_t(kind)) })
}

// Prune removes now what the settings do not keep, and returns its size in bytes.
func (db *DB) Prune() (uint64, error) {
	var bytes C.uint64_t
	err := db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_prune(db, &bytes) })
	return uint64(bytes), err
}

// Sync makes every committed block durable, where the sync setting leaves that for later.
func (db *DB) Sync() error {
	return db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_sync(db) })
}

// CatchUp moves a read-only handle to the latest version on disk.
func (db *DB) CatchUp() error {
	return db.call(func(db *C.MemiavlDb) *C.MemiavlError { return C.memiavl_db_catch_up(db) })
}

// Close waits for running calls, syncs the log and releases the lock. Views stay valid.
// Closing again does nothing.
func (db *DB) Close() error {
	return takeError(C.memiavl_db_close(db.handle.take()))
}
