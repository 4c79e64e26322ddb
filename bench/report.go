package main

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

const rateFigure = "changes_per_second"

// result is one run of one store.
type result struct {
	appHash string
	figures map[string]float64
}

// series holds each figure's values over all runs of one store.
type series map[string][]float64

func (s series) add(run result) {
	for name, value := range run.figures {
		s[name] = append(s[name], value)
	}
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

func withSpread(values []float64) string {
	if len(values) == 1 {
		return number(values[0])
	}
	return fmt.Sprintf("%s (%s-%s)", number(median(values)), number(slices.Min(values)), number(slices.Max(values)))
}

// timesBetter is the ratio of the medians, if the other store has the figure.
func timesBetter(figure string, ours, theirs series) (float64, bool) {
	values, ok := theirs[figure]
	if !ok {
		return 0, false
	}
	if strings.HasSuffix(figure, "_per_second") {
		return median(ours[figure]) / median(values), true
	}
	return median(values) / median(ours[figure]), true
}

// compare prints medians with their range, and how many times better ours are.
func compare(ours series, name string, theirs series) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "figure\tmemiavl\t%s\ttimes better\n", name)
	for _, figure := range slices.Sorted(maps.Keys(ours)) {
		fmt.Fprintf(table, "%s\t%s", figure, withSpread(ours[figure]))
		if ratio, ok := timesBetter(figure, ours, theirs); ok {
			fmt.Fprintf(table, "\t%s\t%.1f\n", withSpread(theirs[figure]), ratio)
		} else {
			fmt.Fprintln(table, "\t\t")
		}
	}
	return table.Flush()
}
