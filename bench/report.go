package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"
)

func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

func withSpread(values []float64) string {
	switch len(values) {
	case 0:
		return ""
	case 1:
		return number(values[0])
	}
	return fmt.Sprintf("%s (%s-%s)", number(median(values)), number(slices.Min(values)), number(slices.Max(values)))
}

// cells gives the medians of a figure and of its ratios, each with its range.
func (c comparison) cells(figure string) string {
	return fmt.Sprintf("%s\t%s\t%s", withSpread(c.ours[figure]), withSpread(c.theirs[figure]), withSpread(c.ratios[figure]))
}

// report prints a table for each comparison, and for several also one with all side by side.
func report(out io.Writer, comparisons []comparison) error {
	// A line without tabs ends the columns above it.
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for index, c := range comparisons {
		if index > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintf(table, "%v; both reach app hash %s\n\n", c.setup, c.AppHash)
		fmt.Fprintf(table, "figure\tmemiavl\t%s\ttimes better\n", c.Peer)
		for _, figure := range slices.Sorted(maps.Keys(c.ours)) {
			fmt.Fprintf(table, "%s\t%s\n", figure, c.cells(figure))
		}
	}
	if len(comparisons) > 1 {
		summarize(table, comparisons)
	}
	return table.Flush()
}

func summarize(table io.Writer, comparisons []comparison) {
	columns := measuredHeadlines(comparisons)
	fmt.Fprint(table, "\nTimes better\n\nworkload\tbeside\truns")
	for _, column := range columns {
		fmt.Fprintf(table, "\t%s", column.title)
	}
	for _, c := range comparisons {
		fmt.Fprintf(table, "\n%v\t%s\t%d", c.setup, c.Peer, c.runs)
		for _, column := range columns {
			fmt.Fprintf(table, "\t%s", withSpread(c.ratios[column.figure]))
		}
	}
	fmt.Fprintln(table)
}
