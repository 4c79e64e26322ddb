package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"memiavl/bindings/go/memiavl"
)

// buildState leaves a home whose store has no work left over from the genesis.
func buildState(home string, s setup, p population) error {
	state, err := genesisState(p)
	if err != nil {
		return err
	}
	n, err := openNode(home, s, false)
	if err != nil {
		return err
	}
	if err := n.commitGenesis(state); err != nil {
		return errors.Join(err, n.Close())
	}
	if !s.Memiavl {
		return errors.Join(n.stockDB.ForceCompact(nil, nil), n.Close())
	}
	if err := n.Close(); err != nil {
		return err
	}
	db, err := memiavl.Open(filepath.Join(home, "data", "memiavl.db"), memiavl.Options{})
	if err != nil {
		return err
	}
	return errors.Join(db.Snapshot(memiavl.SnapshotFull), db.Close())
}

// copyState syncs the copy, or the first commits of a turn would wait for it.
func copyState(from, to string) error {
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	return filepath.WalkDir(to, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(file.Sync(), file.Close())
	})
}
