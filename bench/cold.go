package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// How many blocks are compared with and without full snapshots beside them. A snapshot of the default
// state ends within these, and a 99th percentile needs more than a hundred.
const longRunBlocks = 200

// The hot state has one key for this many of the large state.
const keysPerHotKey = 20

// coldStep is one process, which starts with none of its files in the page cache.
type coldStep struct {
	name, prefix string
	isLong       bool
	isOursOnly   bool
	// Whether it runs on the hot state, which fits in memory.
	isHot bool
}

var coldSteps = []coldStep{
	{name: "get", prefix: "cold_"},
	{name: "prefetch", prefix: "prefetched_", isOursOnly: true},
	{name: "scan", prefix: "cold_"},
	{name: "commit", prefix: "cold_"},
	{name: "commit", prefix: "long_run_", isLong: true, isOursOnly: true},
	{name: "commit-beside-snapshot", prefix: "beside_snapshot_", isLong: true, isOursOnly: true},
	{name: "hot-beside-reader", prefix: "hot_", isHot: true, isOursOnly: true},
	{name: "skewed", prefix: "skewed_", isLong: true, isOursOnly: true},
	{name: "skewed-beside-reader", prefix: "skewed_beside_reader_", isLong: true, isOursOnly: true},
}

// chooseColdSteps takes a list of names with commas. An empty one stands for all.
func chooseColdSteps(list string) ([]coldStep, error) {
	if list == "" {
		return coldSteps, nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.ContainsFunc(coldSteps, func(s coldStep) bool { return s.name == name }) {
			return nil, fmt.Errorf("there is no cold step %q", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(coldSteps), func(s coldStep) bool { return !slices.Contains(names, s.name) }), nil
}

// coldState is version 1 of a workload, in the directories of both stores.
type coldState struct {
	files        *workload
	ours, theirs string
}

// runCold loads each store with all memory, and then measures it with only -cold-mb available.
func runCold(c benchCase) (records []record, err error) {
	steps, err := chooseColdSteps(*coldStepNames)
	if err != nil {
		return nil, err
	}
	scratch, err := os.MkdirTemp("", "memiavl-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	blocks := cmp.Or(*blocks, 20)
	c.blocks = max(blocks, longRunBlocks)
	c.keys = cmp.Or(c.keys, 20_000_000)
	// By isHot. Only those are loaded that a step needs.
	states := map[bool]*coldState{}
	for _, step := range steps {
		if states[step.isHot] != nil {
			continue
		}
		of, withPeer := c, *peer != "" && !step.isHot
		if step.isHot {
			of = benchCase{shape: cmp.Or(c.shape, *shape), keys: max(c.keys/keysPerHotKey, 1000), blocks: blocks}
		}
		if states[step.isHot], err = loadCold(of, scratch, withPeer); err != nil {
			return nil, err
		}
	}
	files := cmp.Or(states[false], states[true]).files
	about := setup{Workload: fmt.Sprintf("cold %s", c.name), Blocks: min(blocks, files.Versions-1), Sync: *syncMode, Peer: "no peer"}
	if about.Keys, err = files.count(1); err != nil {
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
		for _, step := range steps {
			fmt.Fprintf(os.Stderr, "run %d of %d: %s%s\n", round, *runs, step.prefix, step.name)
			if err := step.run(&next, states[step.isHot]); err != nil {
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

func loadCold(c benchCase, scratch string, withPeer bool) (*coldState, error) {
	dir, err := os.MkdirTemp(scratch, "")
	if err != nil {
		return nil, err
	}
	files, err := c.prepare(dir)
	if err != nil {
		return nil, err
	}
	state := &coldState{files, filepath.Join(dir, "ours"), filepath.Join(dir, "theirs")}
	fmt.Fprintln(os.Stderr, "loading version 1")
	if _, err := output(*memiavl, "apply", state.ours, files.dir, "--to-version", "1"); err != nil {
		return nil, err
	}
	if _, err := output(*memiavl, "snapshot", state.ours, "--full", "--keep-recent", "0"); err != nil || !withPeer {
		return state, err
	}
	_, err = output(*peer, "--cold-step", "load", "--workload", files.dir, "--dir", state.theirs)
	return state, err
}

func (s coldStep) run(into *record, state *coldState) error {
	files, ours, theirs := state.files, state.ours, state.theirs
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
	if s.name == "commit" && !s.isLong || into.AppHash == "" {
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
