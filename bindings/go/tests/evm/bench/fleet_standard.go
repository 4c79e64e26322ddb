package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// standard is a database of the standard workload, with a snapshot at version 1 and the rest in its log.
type standard struct {
	*fleet
	db string
}

func (f *fleet) standard(keys int) standard {
	blocks := max(f.followBlocks, 2*f.behind)
	db := filepath.Join(f.keep, fmt.Sprintf("standard-%d-keys-%d-blocks", keys, blocks))
	check(buildIfMissing(db, f.progress, func(db string) error {
		workload := db + "-workload"
		check(os.RemoveAll(workload))
		output(f.command(f.memiavlPath, "bench", "--keys", keys, "--blocks", blocks, "--write-workload", workload))
		f.memiavl("apply", db+"-first", workload, "--no-sync", "--to-version", 1)
		// A restore has no log of the first block, which is as large as the state.
		f.memiavl("restore", db+"-first", db)
		check(os.RemoveAll(db + "-first"))
		f.memiavl("apply", db, workload, "--no-sync", "--history-index=false", "--incremental-interval=0", "--memory-budget=0")
		return os.RemoveAll(workload)
	}))
	return standard{f, db}
}

// copyOfFirst makes a database at version 1.
func (s standard) copyOfFirst(db string) result {
	return s.memiavl("restore", s.db, db, "--version", 1)
}

// commit adds blocks to such a copy, as a node would. `apply` checks the app hash of each.
func (s standard) commit(db string, from, to int, pace time.Duration, settings ...any) {
	blocks := start(s.command(s.memiavlPath, "changes", s.db, "--from", from, "--to", to))
	defer blocks.stop()
	writer := start(s.command(s.memiavlPath, append([]any{"apply", db, "-", "--each"}, settings...)...))
	defer writer.stop()
	for range to - from + 1 {
		due := time.Now().Add(pace)
		must(writer.input.Write(blocks.line()))
		writer.line()
		time.Sleep(time.Until(due))
	}
	writer.finish()
}
