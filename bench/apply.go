package main

import (
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// measureApply times `memiavl apply` as a whole process, from a snapshot of version 1:
// starting, reading the input, committing and the last sync.
func measureApply(files *workload, scratch string) (result, error) {
	db := filepath.Join(scratch, "applied")
	defer os.RemoveAll(db)
	for _, args := range [][]string{{"apply", db, files.dir, "--to-version", "1"}, {"snapshot", db}} {
		if _, err := output(*memiavl, args...); err != nil {
			return result{}, err
		}
	}
	started := time.Now()
	applied, err := measure(*memiavl, []string{"apply", db, files.dir, "--to-version", strconv.Itoa(files.Versions), "--json", "--sync", *syncMode})
	if err != nil {
		return result{}, err
	}
	applied.figures = map[string]float64{"apply_" + rateFigure: applied.figures["changes"] / time.Since(started).Seconds()}
	return applied, nil
}
