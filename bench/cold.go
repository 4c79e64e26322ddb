package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// How many blocks are compared with and without full snapshots beside them. A snapshot of the default
// state ends within these, and a 99th percentile needs more than a hundred.
const longRunBlocks = 200

// coldStep is one process, which starts with none of its files in the page cache.
type coldStep struct {
	name, prefix string
	isLong       bool
	isOursOnly   bool
}

var coldSteps = []coldStep{
	{name: "get", prefix: "cold_"},
	{name: "prefetch", prefix: "prefetched_", isOursOnly: true},
	{name: "scan", prefix: "cold_"},
	{name: "commit", prefix: "cold_"},
	{name: "commit", prefix: "long_run_", isLong: true, isOursOnly: true},
	{name: "commit-beside-snapshot", prefix: "beside_snapshot_", isLong: true, isOursOnly: true},
}

// runCold loads each store with all memory, and then measures it with only -cold-mb available.
func runCold(c benchCase) (records []record, err error) {
	scratch, err := os.MkdirTemp("", "memiavl-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	blocks := cmp.Or(*blocks, 20)
	c.blocks = max(blocks, longRunBlocks)
	c.keys = cmp.Or(c.keys, 20_000_000)
	files, err := c.prepare(scratch)
	if err != nil {
		return nil, err
	}
	about := setup{Workload: fmt.Sprintf("cold %s", c.name), Blocks: min(blocks, files.Versions-1), Sync: *syncMode, Peer: "no peer"}
	if about.Keys, err = files.count(1); err != nil {
		return nil, err
	}
	ours, theirs := filepath.Join(scratch, "ours"), filepath.Join(scratch, "theirs")
	if err := loadCold(files, ours, theirs); err != nil {
		return nil, err
	}
	if *peer != "" {
		about.Peer = filepath.Base(*peer)
	}
	holder, err := holdMemory(int64(*coldMegabytes) * 1e6)
	if err != nil {
		return nil, err
	}
	defer holder.Close()
	for round := 1; round <= *runs; round++ {
		next := record{about, map[string]float64{}, map[string]float64{}}
		for _, step := range coldSteps {
			fmt.Fprintf(os.Stderr, "run %d of %d: %s%s\n", round, *runs, step.prefix, step.name)
			if err := step.run(&next, files, ours, theirs); err != nil {
				return nil, err
			}
		}
		// Figures from after its end would be those of a warm cache.
		if err := holder.check(); err != nil {
			return nil, err
		}
		if err := appendRecords(*save, next); err != nil {
			return nil, err
		}
		records = append(records, next)
	}
	return records, nil
}

func loadCold(files *workload, ours, theirs string) error {
	fmt.Fprintln(os.Stderr, "loading version 1")
	if _, err := output(*memiavl, "apply", ours, files.dir, "--to-version", "1"); err != nil {
		return err
	}
	if _, err := output(*memiavl, "snapshot", ours, "--full", "--keep-recent", "0"); err != nil || *peer == "" {
		return err
	}
	_, err := output(*peer, "--cold-step", "load", "--workload", files.dir, "--dir", theirs)
	return err
}

func (s coldStep) run(into *record, files *workload, ours, theirs string) error {
	blocks := into.Blocks
	if s.isLong {
		blocks = files.Versions - 1
	}
	flags := []string{"--json", "--cold-step", s.name, "--workload", files.dir, "--blocks", strconv.Itoa(blocks), "--sync", into.Sync, "--dir"}
	measureIn := func(figures map[string]float64, program string, args []string, dir string) (string, error) {
		if err := dropFromCache(filepath.Dir(dir)); err != nil {
			return "", err
		}
		before := bytesReadByChildren()
		measured, err := measure(program, slices.Concat(args, flags, []string{dir}))
		if err != nil {
			return "", err
		}
		measured.figures[s.name+"_read_mb"] = float64(bytesReadByChildren()-before) / 1e6
		for name, value := range measured.figures {
			figures[s.prefix+name] = value
		}
		return measured.appHash, nil
	}
	appHash, err := measureIn(into.Ours, *memiavl, []string{"bench"}, ours)
	if s.name == "commit" && !s.isLong {
		into.AppHash = appHash
	}
	if err != nil || s.isOursOnly || *peer == "" {
		return err
	}
	theirHash, err := measureIn(into.Theirs, *peer, nil, theirs)
	if err == nil && theirHash != appHash {
		return fmt.Errorf("after %s, memiavl has app hash %q, and %s has %q", s.name, appHash, into.Peer, theirHash)
	}
	return err
}

// memoryHolder is a process that keeps memory from all others until it is closed.
type memoryHolder interface {
	io.Closer
	check() error
}
