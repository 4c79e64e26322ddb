package engine

import (
	"fmt"
	"time"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

const (
	importReportInterval = 10 * time.Second
	// RecentHeights are imported with the latest, so that the node can roll back right after the switch.
	RecentHeights = 10
)

func (e *Engine) stockHeight() (int64, error) {
	if e.config.StockDB == nil {
		return 0, nil
	}
	return stock.LatestHeight(stock.SourceOf(e.config.StockDB))
}

// openOrImport opens the database, and gives one without a version the stock store's latest.
// It needs the database's lock.
func (e *Engine) openOrImport(config string) error {
	// The library does not open what a stopped import has left, and its finished stores are worth keeping.
	exists, err := memiavl.Exists(e.config.Dir)
	if err != nil {
		return err
	}
	isImporting, err := memiavl.IsImporting(e.config.Dir)
	if err != nil {
		return err
	}
	if (exists && !isImporting) || !stockImportMarkOf(e.config.Dir).isSet() {
		if err := e.openWith(config); err != nil {
			return err
		}
		if latest, err := LatestCommit(e.database.db); err != nil || latest.Version > 0 {
			return err
		}
	}
	height, err := e.stockHeight()
	if err == nil && height > 0 {
		err = e.importStockState(height)
	}
	if err != nil {
		return fmt.Errorf("cannot import the stock store's state into %s: %w", e.config.Dir, err)
	}
	if e.database.db != nil {
		return nil
	}
	// Without a stock state to resume from, the library says what to do.
	if config, err = e.libraryConfig(); err != nil {
		return err
	}
	return e.openWith(config)
}

// importStockState closes and replaces the empty database, if one is open.
func (e *Engine) importStockState(height int64) error {
	dir, logger := e.config.Dir, e.config.Logger
	logger.Info("importing the latest heights of the stock store; the older ones stay in application.db", "height", height, "dir", dir)
	if e.isArchive() {
		logger.Warn("this archive will begin at the imported heights; memiavl-import with --history adds the older ones, also later", "height", height, "dir", dir)
	}
	e.replacedArchive = e.replacedArchive || HasArchive(dir)
	if e.database.db != nil {
		if err := e.database.release(); err != nil {
			return err
		}
		if err := removeDatabase(dir, 0); err != nil {
			return err
		}
	}
	if err := stockImportMarkOf(dir).write(uint32(height)); err != nil {
		logger.Warn("if the node stops during the import, the directory must be emptied", "err", err)
	}
	result, err := stock.Import(e.closing, stock.SourceOf(e.config.StockDB), dir, stock.Options{
		Recent:   RecentHeights,
		IsNodes:  true,
		Settings: e.config.Settings,
		Progress: func(line string) { logger.Info("importing " + line) },
		Interval: importReportInterval,
	})
	if err != nil {
		return err
	}
	logger.Info("imported the stock store's state", "height", result.Version, "app_hash", result.AppHash, "stores_resumed", result.StoresResumed)
	for _, warning := range result.Warnings {
		logger.Warn(warning)
	}
	return nil
}
