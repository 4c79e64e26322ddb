//go:build go1.25

package multistore

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

// sources tells where old proofs have come from, since a replay gives the same bytes as the index.
//
// The library reports its counts at the first commit after it is opened, and then by the clock. So
// they are complete only for the queries before that commit.
type sources struct {
	// memiavl_old_queries_total, by answer.
	reported map[string]int

	isBeforeFirstCommit bool
	// What was asked for in that time. A store that is as in its snapshot needs no index for a proof.
	heights, proofs, proofsNeedingIndex int
	// A height that came by state sync has no block to index, and loading its snapshot counts as a replay.
	restoredHeights int
}

func (s *sources) startAgain() { *s = sources{reported: map[string]int{}, isBeforeFirstCommit: true} }

func (s *sources) note(event memiavl.Event) {
	if event.Text == "memiavl_old_queries_total" && s.reported != nil {
		s.reported[event.Labels[0].Value] += int(event.Value)
	}
}

// expectSources is for a height that is about to be opened and asked again.
func (w *twins) expectSources(height int64) {
	w.sources.heights++
	if w.restored && height == w.earliest {
		w.sources.restoredHeights++
	}
	for _, asked := range w.answers[height] {
		if asked.request.Prove {
			w.sources.proofs++
		}
	}
	if _, err := os.Stat(filepath.Join(w.dir, fmt.Sprintf("snapshot-%020d", height))); err != nil && w.tall {
		w.sources.proofsNeedingIndex += tallProofsPerHeight
	}
}

// checkSources follows each commit.
func (w *twins) checkSources() {
	s, got := w.sources, w.sources.reported
	w.sources.isBeforeFirstCommit = false
	where := fmt.Sprintf("%+v at version %d", s, w.stock.LatestVersion())
	require.Zero(w.t, got["store_replay"], "a version is indexed, and a proof has not come from the index: %s", where)
	if w.index == indexOff {
		require.Zero(w.t, got["proof"], where)
	}
	if !s.isBeforeFirstCommit {
		return
	}
	require.Equal(w.t, s.heights, got["index"]+got["replay"], where)
	// Otherwise the index may not have been built again yet.
	if w.index == indexKept && !w.rolledBack {
		require.LessOrEqual(w.t, got["replay"], s.restoredHeights, where)
	}
	require.GreaterOrEqual(w.t, got["proof"], s.proofsNeedingIndex-tallProofsPerHeight*got["replay"], where)
	require.LessOrEqual(w.t, got["proof"], s.proofs, where)
	w.done["proof from the index"] += got["proof"]
}
