package main

import (
	"slices"
	"strings"
)

// The changes of the blocks, divided by the time of their commits.
const rateFigure = "changes_per_second"

// headline is a figure by which several workloads are shown side by side.
type headline struct{ figure, title string }

var headlines = []headline{
	{rateFigure, "commit rate"},
	{"drained_" + rateFigure, "sustained rate"},
	{"commit_p99_ms", "p99 commit"},
	{"get_after_blocks_ns", "get after blocks"},
	{"reopen_seconds", "reopen"},
	{"anonymous_memory_mb", "memory"},
}

// series holds each figure's values over all runs.
type series map[string][]float64

// comparison holds all runs of one setup.
type comparison struct {
	setup
	runs         int
	ours, theirs series
	// How many times better ours is, run by run. The machine's speed drifts less within a run
	// than between runs, so the median of these is steadier than the ratio of two medians.
	ratios series
}

// group keeps the order in which the setups first appear.
func group(records []record) (comparisons []comparison) {
	for _, next := range records {
		index := slices.IndexFunc(comparisons, func(c comparison) bool { return c.setup == next.setup })
		if index < 0 {
			index = len(comparisons)
			comparisons = append(comparisons, comparison{setup: next.setup, ours: series{}, theirs: series{}, ratios: series{}})
		}
		comparisons[index].add(next)
	}
	return comparisons
}

func (c *comparison) add(run record) {
	c.runs++
	for figure, theirs := range run.Theirs {
		c.theirs[figure] = append(c.theirs[figure], theirs)
	}
	for figure, ours := range run.Ours {
		c.ours[figure] = append(c.ours[figure], ours)
		// The peer may lack a figure, and memory may shrink over a small workload.
		theirs := run.Theirs[figure]
		if ours <= 0 || theirs <= 0 {
			continue
		}
		ratio := theirs / ours
		if strings.HasSuffix(figure, "_per_second") {
			ratio = ours / theirs
		}
		c.ratios[figure] = append(c.ratios[figure], ratio)
	}
}

// timesBetter is 0 if no run has a ratio for the figure.
func (c comparison) timesBetter(figure string) float64 {
	if len(c.ratios[figure]) == 0 {
		return 0
	}
	return median(c.ratios[figure])
}

func measuredHeadlines(comparisons []comparison) []headline {
	return slices.DeleteFunc(slices.Clone(headlines), func(h headline) bool {
		return !slices.ContainsFunc(comparisons, func(c comparison) bool { return c.timesBetter(h.figure) > 0 })
	})
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
