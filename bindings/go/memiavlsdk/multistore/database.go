package multistore

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	pruningtypes "cosmossdk.io/store/pruning/types"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// database is opened on first need: an upgrade's store loader asks for the version before it loads.
type database struct {
	lock      sync.Mutex
	db        *memiavl.DB
	config    string
	importing *runningImport
}

// checkAvailable needs the database's lock.
func (s *Store) checkAvailable() error {
	switch {
	case s.closing.Err() != nil:
		return memiavl.ErrClosed
	case s.database.importing.isRunning():
		return fmt.Errorf("%s is being restored from a snapshot", s.config.Dir)
	}
	return nil
}

// open returns the database, which it opens again if the settings have changed.
func (s *Store) open() (*memiavl.DB, error) {
	config, err := s.libraryConfig()
	if err != nil {
		return nil, err
	}
	d := &s.database
	d.lock.Lock()
	defer d.lock.Unlock()
	if err := s.checkAvailable(); err != nil {
		return nil, err
	}
	if d.db != nil && d.config == config {
		return d.db, nil
	}
	if err := d.release(); err != nil {
		return nil, err
	}
	s.relayEvents()
	defer s.relayEvents()
	if isImporting, err := memiavl.IsImporting(s.config.Dir); err != nil {
		return nil, err
	} else if isImporting {
		return nil, fmt.Errorf("the import of the history into %s has not finished; run it again with --history, or move that directory away", s.config.Dir)
	}
	if err := s.openOrImport(config); err != nil {
		return nil, errors.Join(err, d.release())
	}
	return d.db, nil
}

// openWith needs the database's lock.
func (s *Store) openWith(config string) error {
	if err := links.PutBack(s.config.Dir); err != nil {
		return err
	}
	db, err := memiavl.Open(s.config.Dir, memiavl.Options{CreateIfMissing: true, Settings: config})
	if err == nil {
		s.database.db, s.database.config = db, config
		stockImportMarkOf(s.config.Dir).clear(s.config.Logger)
		if err := links.Forget(s.config.Dir); err != nil {
			s.config.Logger.Warn("cannot remove a link that an import has saved", "err", err)
		}
	}
	return err
}

// Prune deletes now what the settings and the pruning options do not keep, and returns its size in
// bytes. A running node does that after each memiavl snapshot.
func (s *Store) Prune() (uint64, error) {
	db, err := s.open()
	if err != nil {
		return 0, err
	}
	return db.Prune()
}

func (d *database) release() error {
	db := d.db
	if d.db = nil; db == nil {
		return nil
	}
	return db.Close()
}

// libraryConfig adds the SDK's pruning options, unless the settings say what to keep.
func (s *Store) libraryConfig(overrides ...map[string]any) (string, error) {
	implied := map[string]any{}
	// A value that is neither true nor false stays, for the library to refuse.
	if archive := s.config.Settings["archive"]; s.impliesArchive() && (archive == nil || spells(archive, false)) {
		implied["archive"] = true
	}
	// In an archive, keep-versions would only stop the snapshots from being thinned.
	if !s.saysWhatToKeep() && !s.isArchive() {
		versions := min(s.pruning.KeepRecent, math.MaxUint32)
		if s.pruning.Strategy == pruningtypes.PruningNothing {
			versions = math.MaxUint32
		}
		implied["keep-versions"] = versions
	}
	return libconfig.Encode(append([]map[string]any{s.config.Settings, implied}, overrides...)...)
}

func (s *Store) saysWhatToKeep() bool {
	return slices.ContainsFunc(keysOf(s.config.Settings), libconfig.SaysWhatToKeep)
}

// impliesArchive is false for the default of [New], under which the database may be opened before
// the options are known. An archive outlasts the option that began it.
func (s *Store) impliesArchive() bool {
	chosen := s.pruningIsChosen && s.pruning.Strategy == pruningtypes.PruningNothing
	return s.replacedArchive || (chosen && !s.saysWhatToKeep())
}

// isArchive reports whether the database is an archive, or becomes one when it is opened.
func (s *Store) isArchive() bool {
	return s.impliesArchive() || spells(s.config.Settings["archive"], true) || hasArchive(s.config.Dir)
}

func hasArchive(dir string) bool {
	return slices.ContainsFunc([]string{filepath.Join(dir, archiveDir), links.Saved(dir, archiveDir)}, func(path string) bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}

// spells reads a setting as the library does, which also takes a boolean in quotes.
func spells(setting any, value bool) bool {
	return strings.TrimSpace(fmt.Sprint(setting)) == fmt.Sprint(value)
}

// releaseViews makes the stores that were handed out fail, until the next load.
func (s *Store) releaseViews() {
	s.working.close()
	s.history.close()
	s.holdForSnapshot(nil)
}

// Close discards uncommitted writes, syncs the log and releases the database for good.
// Closing again does nothing.
//
// A running [Store.Snapshot] or [Store.Restore] fails. A restore that has all its items and is
// checking them keeps the directory locked until it is done, or the process exits.
func (s *Store) Close() error {
	s.beginClosing()
	s.releaseViews()
	s.database.lock.Lock()
	defer s.database.lock.Unlock()
	defer s.relayEvents()
	s.database.importing.awaitCleanup()
	return s.database.release()
}

func toVersion(height int64) (uint32, error) {
	if height < 0 || height > math.MaxUint32 {
		return 0, fmt.Errorf("%w: %d is not within 0 to %d", memiavl.ErrVersionUnavailable, height, uint32(math.MaxUint32))
	}
	return uint32(height), nil
}
