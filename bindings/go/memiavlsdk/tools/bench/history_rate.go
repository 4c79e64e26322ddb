package main

import (
	"maps"
	"os"
	"slices"
	"time"
)

// compareCommitRates gives, for each turn, the commit rate with the history index over that without,
// in ascending order. The blocks follow each other without a pause, and closing the store counts,
// because that indexes the last of them.
func compareCommitRates(archive ourArchive, newSource func() source, work survey) (ratios []float64) {
	for turn := range *rateTurns {
		took := map[bool]time.Duration{}
		// None always goes first.
		for _, isIndexed := range []bool{turn%2 == 0, turn%2 != 0} {
			scratch := ourArchive{archive.dir + ".rate", maps.Clone(archive.settings)}
			scratch.settings["history-index"] = isIndexed
			from := newSource()
			must(scratch.build(from, 1))
			store, closer := scratch.open(from)
			for range work.versions - 1 {
				each, _ := commit(store, from)
				took[isIndexed] += each
			}
			started := time.Now()
			check(closer.Close())
			took[isIndexed] += time.Since(started)
			check(os.RemoveAll(scratch.dir))
		}
		ratios = append(ratios, float64(took[false])/float64(took[true]))
	}
	slices.Sort(ratios)
	return ratios
}
