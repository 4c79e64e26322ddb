package main

import (
	"fmt"
	"os"
)

// clone times clones of an incremental snapshot, and of a version some blocks later.
func (f *fleet) clone() func() {
	s := f.standard(f.largeKeys)
	return func() {
		db, cloned, snapshot := f.path("source"), f.path("clone"), 1+f.behind
		restore := s.copyOfFirst(db)
		s.commit(db, 2, snapshot+f.behind, 0, "--incremental-interval", snapshot)
		for _, version := range []int{snapshot, snapshot + f.behind} {
			clone := f.memiavl("clone", db, cloned, "--version", version)
			// du counts a file with several links for the first directory that has it.
			var own, added float64
			must(fmt.Sscanf(string(output(f.command("du", "-sk", "--", db, cloned))), "%f %s\n%f", &own, new(string), &added))
			f.memiavl("info", cloned).mustEqual(f.memiavl("info", db, "--version", version))
			f.printf("%d blocks after a snapshot: %.3f s, or %.2f%% of a restore's time; %.0f KiB on top of %.0f: %.4f%%",
				version-snapshot, clone.took.Seconds(), 100*clone.took.Seconds()/restore.took.Seconds(), added, own, 100*added/own)
			check(os.RemoveAll(cloned))
		}
	}
}
