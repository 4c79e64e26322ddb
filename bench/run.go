package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
)

func runCases(chosen []benchCase) (records []record, err error) {
	// Find out before the first run whether its figures can be saved.
	if err := appendRecords(*save); err != nil {
		return nil, err
	}
	for _, c := range chosen {
		runOne := runCase
		if *coldMegabytes > 0 {
			runOne = runCold
		}
		more, err := runOne(c)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
		records = append(records, more...)
	}
	return records, nil
}

// runCase removes its files at the end, so that the disk holds one workload at a time.
func runCase(c benchCase) (records []record, err error) {
	scratch, err := os.MkdirTemp("", "memiavl-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	files, err := c.prepare(scratch)
	if err != nil {
		return nil, err
	}
	loaded, err := files.count(1)
	if err != nil {
		return nil, err
	}
	about := setup{Workload: c.name, Keys: loaded, Blocks: files.Versions - 1, Sync: *syncMode, HistoryIndex: *index, Peer: "cosmos/iavl"}
	if *peer != "" {
		about.Peer = filepath.Base(*peer)
	}
	for round := 1; round <= *runs; round++ {
		fmt.Fprintf(os.Stderr, "%s, run %d of %d: memiavl, then %s\n", c.name, round, *runs, about.Peer)
		next, err := runBoth(about, files, scratch)
		if err != nil {
			return nil, err
		}
		if err := appendRecords(*save, next); err != nil {
			return nil, err
		}
		records = append(records, next)
	}
	return records, nil
}

func runBoth(about setup, files *workload, scratch string) (record, error) {
	flags := []string{"--json", "--workload", files.dir, "--blocks", strconv.Itoa(about.Blocks), "--dir", scratch, "--sync", about.Sync}
	if *quick {
		flags = append(flags, "--quick")
	}
	command := []string{"bench"}
	if about.HistoryIndex {
		command = append(command, "--history-index")
	}
	ours, err := measure(*memiavl, slices.Concat(command, flags))
	if err != nil {
		return record{}, err
	}
	theirs, err := runPeer(files, flags)
	if err != nil {
		return record{}, err
	}
	if ours.appHash == "" || ours.appHash != theirs.appHash {
		return record{}, fmt.Errorf("memiavl has app hash %q, and %s has %q", ours.appHash, about.Peer, theirs.appHash)
	}
	if !*quick {
		applied, err := measureApply(files, scratch)
		if err != nil {
			return record{}, err
		}
		if applied.appHash != ours.appHash {
			return record{}, fmt.Errorf("memiavl apply reaches app hash %q, not %q", applied.appHash, ours.appHash)
		}
		maps.Copy(ours.figures, applied.figures)
	}
	about.AppHash = ours.appHash
	return record{about, ours.figures, theirs.figures}, nil
}

func runPeer(files *workload, flags []string) (result, error) {
	if *peer != "" {
		return measure(*peer, flags)
	}
	defer debug.FreeOSMemory()
	return runIAVL(files)
}
