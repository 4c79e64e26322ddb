package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"
)

func (c *comparison) print(out io.Writer) error {
	execution := "in sequence"
	if c.blockSTM {
		execution = "with Block-STM"
	}
	fmt.Fprintf(out, "%d accounts, %d token holders, %d senders; %d blocks of %d transactions %s, after a warm-up of %d.\n",
		c.population.Accounts, c.population.Holders, c.population.Senders, c.blocks, c.txs, execution, c.warmUp)
	fmt.Fprintf(out, "Every transaction succeeded, and every turn ended at app hash %X.\n\n", c.appHash)

	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	c.printFigures(table)
	fmt.Fprintln(table)
	c.printParts(table)
	return table.Flush()
}

func (c *comparison) printFigures(table io.Writer) {
	c.printRow(table, fmt.Sprintf("median (range) of %d", c.runs), func(s setup) string { return s.Name })
	printFigure := func(title, format string, figure func(s setup, run int) float64) {
		c.printRow(table, title, func(s setup) string {
			values := make([]float64, c.runs)
			for run := range values {
				values[run] = figure(s, run)
			}
			return summarize(values, format)
		})
	}
	wall := func(s setup, run int) float64 { return c.wall(c.turns[s][run]) }
	cpu := func(s setup, run int) float64 { return c.cpu(c.turns[s][run]) }
	printFigure("time of a block, ms", "%.1f", wall)
	printFigure("CPU for a block, ms", "%.1f", cpu)
	printFigure("peak memory, MB", "%.0f", func(s setup, run int) float64 { return float64(c.turns[s][run].peakBytes) / 1e6 })
	if slices.Contains(c.setups, ours) {
		printFigure("time, over memiavl's", "%.2f", func(s setup, run int) float64 { return wall(s, run) / wall(ours, run) })
		printFigure("CPU, over memiavl's", "%.2f", func(s setup, run int) float64 { return cpu(s, run) / cpu(ours, run) })
	}
}

// printParts pools the runs, because one turn has few samples.
func (c *comparison) printParts(table io.Writer) {
	c.printRow(table, "share of CPU (ms a block)", func(s setup) string { return s.Name })
	for _, part := range allParts {
		if part == blockSTM && !c.blockSTM {
			continue
		}
		c.printRow(table, string(part), func(s setup) string {
			var spent, total time.Duration
			for _, m := range c.turns[s] {
				spent, total = spent+m.parts[part], total+m.CPU.Process
			}
			return fmt.Sprintf("%.1f%% (%.1f)", 100*spent.Seconds()/total.Seconds(), c.perBlock(spent)/float64(c.runs))
		})
	}
}

func (c *comparison) printRow(table io.Writer, title string, cell func(setup) string) {
	fmt.Fprint(table, title)
	for _, s := range c.setups {
		fmt.Fprint(table, "\t", cell(s))
	}
	fmt.Fprintln(table)
}

func (c *comparison) wall(m measurement) float64 { return c.perBlock(m.Wall) }
func (c *comparison) cpu(m measurement) float64  { return c.perBlock(m.CPU.Process) }

// perBlock is in milliseconds.
func (c *comparison) perBlock(turn time.Duration) float64 {
	return 1000 * turn.Seconds() / float64(c.blocks)
}

// summarize gives the median, and the range if there is one.
func summarize(values []float64, format string) string {
	slices.Sort(values)
	last := len(values) - 1
	median := fmt.Sprintf(format, (values[last/2]+values[(last+1)/2])/2)
	if values[0] == values[last] {
		return median
	}
	return fmt.Sprintf("%s ("+format+"-"+format+")", median, values[0], values[last])
}
