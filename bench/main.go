// Command bench runs workloads through memiavl and through cosmos/iavl in turns,
// checks that their app hashes agree, and prints the ratios.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
)

var (
	memiavl  = flag.String("memiavl", "memiavl", "the memiavl binary")
	shape    = flag.String("shape", "standard", "the workload to generate; see memiavl bench --help")
	input    = flag.String("workload", "", "instead of a shape, any input of memiavl apply that starts at version 1 and keeps its stores")
	keys     = flag.Int("keys", 0, "the keys in version 1 of a shape (default: as in memiavl bench)")
	blocks   = flag.Int("blocks", 0, "the blocks after version 1 (default: as in memiavl bench)")
	runs     = flag.Int("runs", 1, "how often each store runs")
	quick    = flag.Bool("quick", false, "stop after the blocks")
	syncMode = flag.String("sync", "manual", "when memiavl syncs its log")
	index    = flag.Bool("history-index", false, "let memiavl keep its history index")
	chart    = flag.String("chart", "", "also draw the ratios into this SVG file: all of one workload, or the main ones of several side by side")
	peer     = flag.String("peer", "", "instead of cosmos/iavl, a program that takes the flags of memiavl bench and prints its JSON")
	save     = flag.String("save", "", "append the figures of each run to this file, as a line of JSON")

	coldMegabytes = flag.Int("cold-mb", 0, "measure with a cold page cache, and only this many MB of memory available")
	coldStepNames = flag.String("cold-steps", "", "with -cold-mb, run only these steps, as in get,commit,hot-beside-reader,skewed,skewed-beside-reader")
	holdOnly      = flag.Int64("hold-all-but", 0, "only hold all memory but this many bytes, until stdin ends; -cold-mb starts such a process")

	cases []benchCase
	saved []string
)

func main() {
	flag.Func("case", "one of several workloads, as `shape=NAME` or workload=PATH, and optionally ,keys=N ,blocks=N and ,name=LABEL; repeatable", func(text string) error {
		parsed, err := parseCase(text)
		cases = append(cases, parsed)
		return err
	})
	flag.Func("load", "run nothing, and report the runs that -save wrote to this `file`; repeatable", func(path string) error {
		saved = append(saved, path)
		return nil
	})
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func run() error {
	if *holdOnly > 0 {
		return holdAllBut(*holdOnly)
	}
	err := errors.Join(
		refuseWith("cold-mb", "load", "case", "quick", "history-index", "chart"),
		refuseWith("load", "case", "shape", "workload", "keys", "blocks", "runs", "quick", "sync", "history-index", "peer", "save"),
		refuseWith("case", "shape", "workload"),
		refuseWith("workload", "shape", "keys"),
	)
	if err != nil {
		return err
	}
	if *coldStepNames != "" && *coldMegabytes == 0 {
		return errors.New("-cold-steps needs -cold-mb")
	}
	var records []record
	if len(saved) > 0 {
		records, err = loadRecords(saved)
	} else {
		records, err = runCases(chosenCases())
	}
	if err != nil {
		return err
	}
	comparisons := group(records)
	if len(comparisons) == 0 {
		return errors.New("there are no runs to report")
	}
	if err := report(os.Stdout, comparisons); err != nil || *chart == "" {
		return err
	}
	return os.WriteFile(*chart, []byte(drawChart(comparisons)), 0o644)
}

// refuseWith fails if a flag is given together with others that it would override.
func refuseWith(name string, others ...string) error {
	var given bool
	var clashing []string
	flag.Visit(func(set *flag.Flag) {
		given = given || set.Name == name
		if slices.Contains(others, set.Name) {
			clashing = append(clashing, "-"+set.Name)
		}
	})
	if given && len(clashing) > 0 {
		return fmt.Errorf("-%s cannot be used with %s", name, strings.Join(clashing, ", "))
	}
	return nil
}
