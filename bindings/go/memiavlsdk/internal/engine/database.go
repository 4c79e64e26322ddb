package engine

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"memiavl/bindings/go/memiavl"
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
func (e *Engine) checkAvailable() error {
	switch {
	case e.refusal != nil:
		return e.refusal
	case e.closing.Err() != nil:
		return memiavl.ErrClosed
	case e.database.importing.isRunning():
		return fmt.Errorf("%s is being restored from a snapshot", e.config.Dir)
	}
	return nil
}

// open returns the database, which it opens again if the settings have changed.
func (e *Engine) open() (*memiavl.DB, error) {
	config, err := e.libraryConfig()
	if err != nil {
		return nil, err
	}
	d := &e.database
	d.lock.Lock()
	defer d.lock.Unlock()
	if err := e.checkAvailable(); err != nil {
		return nil, err
	}
	if d.db != nil && d.config == config {
		return d.db, nil
	}
	if err := d.release(); err != nil {
		return nil, err
	}
	e.relayEvents()
	defer e.relayEvents()
	if err := e.openOrImport(config); err != nil {
		return nil, errors.Join(err, d.release())
	}
	return d.db, nil
}

// openWith needs the database's lock.
func (e *Engine) openWith(config string) error {
	if isImporting, err := memiavl.IsImporting(e.config.Dir); err != nil {
		return err
	} else if isImporting {
		return fmt.Errorf("the import of the history into %s has not finished; run the same import command again, or move that directory away", e.config.Dir)
	}
	if err := links.PutBack(e.config.Dir); err != nil {
		return err
	}
	db, err := memiavl.Open(e.config.Dir, memiavl.Options{CreateIfMissing: true, Settings: config})
	if err == nil {
		e.database.db, e.database.config = db, config
		stockImportMarkOf(e.config.Dir).clear(e.config.Logger)
		if err := links.Forget(e.config.Dir); err != nil {
			e.config.Logger.Warn("cannot remove a link that an import has saved", "err", err)
		}
	}
	return err
}

// Prune is [Common.Prune].
func (e *Engine) Prune() (uint64, error) {
	db, err := e.open()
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

// releaseViews makes the stores that were handed out fail, until the next load.
func (e *Engine) releaseViews() {
	e.working.close()
	e.history.close()
	e.holdForSnapshot(nil)
}

// Close is [Common.Close].
func (e *Engine) Close() error {
	e.beginClosing()
	e.releaseViews()
	e.database.lock.Lock()
	defer e.database.lock.Unlock()
	defer e.relayEvents()
	e.database.importing.awaitCleanup()
	return e.database.release()
}

func toVersion(height int64) (uint32, error) {
	if height < 0 || height > math.MaxUint32 {
		return 0, fmt.Errorf("%w: %d is not within 0 to %d", memiavl.ErrVersionUnavailable, height, uint32(math.MaxUint32))
	}
	return uint32(height), nil
}
