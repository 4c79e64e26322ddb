package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

var (
	history      = flag.Bool("history", false, "measure disk and old reads after -blocks blocks with nothing pruned")
	settingsText = flag.String("settings", "", "with -history or -queue: [memiavl] settings, as key=value,...")
	keep         = flag.String("keep", "", "with -history or -import: keep the stock database in this directory, or reuse the one there")
	stockOnly    = flag.Bool("stock-only", false, "with -history or -import: only build the stock database, for -keep")
	proofs       = flag.Int("proofs", 200, "with -history: old versions at which to time a proof of presence, and one of absence; 0 for none")
	coldProofs   = flag.Int("cold-proofs", 40, "with -history: the same with a cold page cache, each after opening the store again; 0 for none")
	busyCommits  = flag.Int("busy-commits", 400, "with -history: commits to time beside queries for proofs; 0 for none")
	busyTurns    = flag.Int("busy-turns", 5, "with -history: how often those commits are timed; the figures are of all turns together")
	rateTurns    = flag.Int("rate-turns", 5, "with -history: how often all blocks are timed with and without the history index; 0 for never")
	queryRate    = flag.Float64("query-rate", 200, "with -history: the most queries a second beside those commits")
)

// runHistory returns the errors that the flags can cause.
func runHistory() error {
	settings, err := parseSettings(*settingsText)
	switch {
	case err != nil:
		return err
	case *stockOnly && *keep == "":
		return errors.New("-stock-only needs -keep")
	case min(*proofs, *coldProofs, *busyCommits, *rateTurns) < 0 || *busyTurns < 1 || !(*queryRate > 0):
		return errors.New("-proofs, -cold-proofs, -busy-commits and -rate-turns must be at least 0, and -busy-turns and -query-rate above 0")
	}
	name, newSource := fmt.Sprintf("%d keys", *keys), func() source { return newWorkload() }
	if *input != "" {
		files, err := openReplay(*input)
		if err != nil {
			return err
		}
		name, newSource = *input, func() source { again := *files; return &again }
	}
	dir, err := os.MkdirTemp(*parent, "memiavl-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	stock := stockArchive{cmp.Or(*keep, filepath.Join(dir, "stock"))}
	if *coldProofs > 0 && !*stockOnly && !(canBeCold(dir) && canBeCold(filepath.Dir(stock.dir))) {
		return errors.New("a cold cache needs Linux, and -dir and -keep on a disk; or set -cold-proofs 0")
	}

	work := surveyOf(newSource())
	if len(work.sample) == 0 {
		return errors.New("the workload writes no key")
	}
	theirs, err := stock.buildOrReuse(newSource(), work)
	if err != nil {
		return err
	}
	if *stockOnly {
		fmt.Printf("%s, %d blocks after version 1: the stock store takes %d bytes, and took %d at version 1\n",
			name, work.versions-1, theirs.Bytes, theirs.FirstBytes)
		return nil
	}
	archive := ourArchive{filepath.Join(dir, "memiavl.db"), settings}
	ours, err := archive.build(newSource(), work.versions)
	if err != nil {
		return err
	}
	for index, hash := range ours.Hashes {
		if hash != theirs.Hashes[index] {
			panic(fmt.Sprintf("version %d: memiavl has app hash %s, and the stock store %s", index+1, hash, theirs.Hashes[index]))
		}
	}
	entries := bytesByEntry(archive.dir)
	reads, compared := compareOldReads(archive, stock, newSource(), work)

	fmt.Printf("%s, %d blocks after version 1, settings %q, stock fast index: %t\n", name, work.versions-1, *settingsText, *fastIndex)
	fmt.Printf("all %d app hashes and %d old answers are equal; sizes are apparent, with hard links counted once\n\n", work.versions, compared)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "\tmemiavl\tstock\tstock / memiavl")
	printBytes(table, "bytes at version 1", ours.FirstBytes, theirs.FirstBytes)
	printBytes(table, "bytes at the end", ours.Bytes, theirs.Bytes)
	printBytes(table, "growth per block", ours.growth(), theirs.growth())
	for _, read := range reads {
		printTimes(table, read.name+", mean", mean(read.ours), mean(read.stock))
		printTimes(table, "  median", percentile(read.ours, 50), percentile(read.stock, 50))
		printTimes(table, "  p99", percentile(read.ours, 99), percentile(read.stock, 99))
		printTimes(table, "  slowest", slices.Max(read.ours), slices.Max(read.stock))
	}
	fmt.Fprintln(table, "\nin memiavl's directory\tbytes")
	for _, entry := range slices.Sorted(maps.Keys(entries)) {
		fmt.Fprintf(table, "%s\t%d\n", entry, entries[entry])
	}
	check(table.Flush())

	if ratios := compareCommitRates(archive, newSource, work); len(ratios) > 0 {
		fmt.Printf("\ncommit rate with the history index, over that without: %.2f (%.2f to %.2f)\n",
			ratios[len(ratios)/2], ratios[0], ratios[len(ratios)-1])
	}
	if *busyCommits > 0 {
		old, latest := compareBusyCommits(archive, newSource, work)
		fmt.Fprintf(table, "\n%d commits beside proofs at\told versions\tthe latest\told / latest\n", len(old.commits))
		printTimeRatio(table, "commit, mean", mean(old.commits), mean(latest.commits))
		printTimeRatio(table, "commit, p99", percentile(old.commits, 99), percentile(latest.commits, 99))
		fmt.Fprintf(table, "proofs\t%d\t%d\n", old.queries, latest.queries)
		fmt.Fprintf(table, "in\t%v\t%v\n", rounded(old.took), rounded(latest.took))
		check(table.Flush())
	}
	return nil
}

func parseSettings(text string) (map[string]any, error) {
	settings := map[string]any{}
	for pair := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("-settings: %q is not key=value", pair)
		}
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if number, err := strconv.ParseInt(value, 10, 64); err == nil {
			settings[key] = number
		} else if value == "true" || value == "false" {
			settings[key] = value == "true"
		} else {
			settings[key] = value
		}
	}
	return settings, nil
}

func printBytes(table io.Writer, name string, ours, stock int64) {
	fmt.Fprintf(table, "%s\t%d\t%d\t%.3g\n", name, ours, stock, float64(stock)/float64(ours))
}

func printTimes(table io.Writer, name string, ours, stock time.Duration) {
	fmt.Fprintf(table, "%s\t%v\t%v\t%.3g\n", name, rounded(ours), rounded(stock), float64(stock)/float64(ours))
}

func printTimeRatio(table io.Writer, name string, old, latest time.Duration) {
	fmt.Fprintf(table, "%s\t%v\t%v\t%.3g\n", name, rounded(old), rounded(latest), float64(old)/float64(latest))
}

func mean(times []time.Duration) (total time.Duration) {
	for _, each := range times {
		total += each
	}
	return total / time.Duration(len(times))
}

// percentile is by nearest rank.
func percentile(times []time.Duration, percent int) time.Duration {
	return slices.Sorted(slices.Values(times))[(len(times)*percent+99)/100-1]
}
