package multistore

import (
	"time"

	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

const importReportInterval = 10 * time.Second

func (s *Store) stockHeight() (int64, error) {
	if s.config.StockDB == nil {
		return 0, nil
	}
	return stock.LatestHeight(stock.SourceOf(s.config.StockDB))
}

// importIfEmpty replaces an open database that has no version by the stock store's latest.
// It needs the database's lock.
func (s *Store) importIfEmpty() error {
	dir, logger := s.config.Dir, s.config.Logger
	latest, err := latestCommit(s.database.db)
	if err != nil || latest.Version > 0 {
		return err
	}
	height, err := s.stockHeight()
	if err != nil || height == 0 {
		return err
	}
	logger.Info("importing the latest height of the stock store; its older heights stay in application.db", "height", height, "dir", dir)
	if s.isArchive() {
		logger.Warn("this archive will begin at the imported height; for the older ones, stop the node, move the directory away, "+
			"and run memiavl-import with --history", "height", height, "dir", dir)
	}
	s.replacedArchive = s.replacedArchive || hasArchive(dir)
	if err := s.database.release(); err != nil {
		return err
	}
	if err := removeDatabase(dir, 0); err != nil {
		return err
	}
	result, err := stock.Import(s.closing, stock.SourceOf(s.config.StockDB), dir, stock.Options{
		Settings: s.config.Settings,
		Progress: func(line string) { logger.Info("importing " + line) },
		Interval: importReportInterval,
	})
	if err != nil {
		return err
	}
	logger.Info("imported the stock store's state", "height", result.Version, "app_hash", result.AppHash)
	config, err := s.libraryConfig()
	if err != nil {
		return err
	}
	return s.openWith(config)
}
