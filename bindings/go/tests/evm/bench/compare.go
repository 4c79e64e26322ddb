package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
)

// comparison holds one measurement for each setup and run.
type comparison struct {
	options
	turns   map[setup][]measurement
	appHash []byte
}

func compare(o options, progress io.Writer) (c *comparison, err error) {
	scratch, err := os.MkdirTemp(o.dir, "bench-evm-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	profiles := cmp.Or(o.profileTo, scratch)
	if err := os.MkdirAll(profiles, 0o755); err != nil {
		return nil, err
	}
	in, err := prepareInputs(o, cmp.Or(o.keep, scratch), progress)
	if err != nil {
		return nil, err
	}

	c = &comparison{options: o, turns: map[setup][]measurement{}}
	order := slices.Clone(o.setups)
	for run := 1; run <= o.runs; run++ {
		for _, s := range order {
			m, err := takeTurn(in, s, filepath.Join(scratch, "home"), filepath.Join(profiles, fmt.Sprintf("%s-%d.pprof", s.Name, run)))
			if err == nil {
				err = c.add(s, m)
			}
			if err != nil {
				return nil, err
			}
			fmt.Fprintf(progress, "run %d, %s: %.1f ms a block, %.1f ms of CPU\n", run, s.Name, c.wall(m), c.cpu(m))
		}
		// So that a machine that gets slower or faster favours no setup.
		slices.Reverse(order)
	}
	return c, nil
}

func takeTurn(in inputs, s setup, home, profileFile string) (m measurement, err error) {
	defer func() { err = errors.Join(err, os.RemoveAll(home)) }()
	if err := copyState(in.state(s), home); err != nil {
		return m, err
	}
	t := turn{BlockFile: in.blockFile(), ProfileFile: profileFile, WarmUp: in.warmUp, Blocks: in.blocks, BlockSTM: in.blockSTM}
	if m, err = (job{Home: home, Setup: s, Turn: &t}).runInChild(); err == nil {
		m.parts, err = splitCPUTime(m.CPU, profileFile)
	}
	return m, err
}

func (c *comparison) add(s setup, m measurement) error {
	if c.appHash != nil && !bytes.Equal(m.AppHash, c.appHash) {
		return fmt.Errorf("%s ends at app hash %X, and the turns before it at %X", s.Name, m.AppHash, c.appHash)
	}
	c.appHash, c.turns[s] = m.AppHash, append(c.turns[s], m)
	return nil
}
