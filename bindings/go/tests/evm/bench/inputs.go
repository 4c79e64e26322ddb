package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// inputs is a directory with the genesis states and the signed blocks of one population.
type inputs struct {
	options
	path string
}

func inputsIn(dir string, o options) inputs {
	return inputs{o, filepath.Join(dir, o.population.String())}
}

func (in inputs) state(s setup) string { return filepath.Join(in.path, s.genesisSetup().Name) }

func (in inputs) blockFile() string {
	return filepath.Join(in.path, fmt.Sprintf("%d-blocks-of-%d", in.warmUp+in.blocks, in.txs))
}

// prepareInputs builds what the directory lacks.
func prepareInputs(o options, dir string, progress io.Writer) (inputs, error) {
	in := inputsIn(dir, o)
	if err := os.MkdirAll(in.path, 0o755); err != nil {
		return in, err
	}
	for _, s := range o.setups {
		err := buildIfMissing(in.state(s), progress, func(home string) error {
			_, err := job{Home: home, Setup: s.genesisSetup(), Genesis: &o.population}.runInChild()
			return err
		})
		if err != nil {
			return in, err
		}
	}
	return in, buildIfMissing(in.blockFile(), progress, func(path string) error {
		return writeBlocks(path, o.population, o.warmUp+o.blocks, o.txs)
	})
}

// buildIfMissing builds under another name, so that an interruption leaves nothing that looks complete.
func buildIfMissing(path string, progress io.Writer, build func(path string) error) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	fmt.Fprintln(progress, "building", path)
	unfinished := path + ".unfinished"
	if err := os.RemoveAll(unfinished); err != nil {
		return err
	}
	if err := build(unfinished); err != nil {
		return err
	}
	return os.Rename(unfinished, path)
}
