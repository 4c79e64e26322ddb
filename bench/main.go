// Command bench runs one workload through memiavl and through cosmos/iavl in turns,
// checks that their app hashes agree, and prints the ratios.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
)

var (
	memiavl  = flag.String("memiavl", "memiavl", "the memiavl binary")
	shape    = flag.String("shape", "standard", "the workload; see memiavl bench --help")
	keys     = flag.Int("keys", 1_000_000, "the keys in version 1")
	blocks   = flag.Int("blocks", 500, "the blocks after it")
	runs     = flag.Int("runs", 1, "how often each store runs")
	quick    = flag.Bool("quick", false, "stop after the blocks")
	syncMode = flag.String("sync", "manual", "when memiavl syncs its log")
	chart    = flag.String("chart", "", "also draw the ratios into this SVG file")
	peer     = flag.String("peer", "", "instead of cosmos/iavl, a program that takes the flags of memiavl bench and prints its JSON")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func run() error {
	scratch, err := os.MkdirTemp("", "memiavl-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	dir, count := filepath.Join(scratch, "workload"), strconv.Itoa(*blocks)
	if _, err := output(*memiavl, "bench", "--write-workload", dir, "--shape", *shape, "--keys", strconv.Itoa(*keys), "--blocks", count); err != nil {
		return err
	}
	files, err := openWorkload(dir)
	if err != nil {
		return err
	}
	flags := []string{"--json", "--workload", dir, "--blocks", count, "--dir", scratch, "--sync", *syncMode}
	if *quick {
		flags = append(flags, "--quick")
	}
	name, runPeer := "cosmos/iavl", func() (result, error) {
		defer debug.FreeOSMemory()
		return runIAVL(files, *blocks)
	}
	if *peer != "" {
		name, runPeer = filepath.Base(*peer), func() (result, error) { return measure(*peer, flags) }
	}

	ourSeries, theirSeries := series{}, series{}
	var appHash string
	for round := 1; round <= *runs; round++ {
		fmt.Fprintf(os.Stderr, "run %d of %d: memiavl, then %s\n", round, *runs, name)
		ours, err := measure(*memiavl, slices.Concat([]string{"bench"}, flags))
		if err != nil {
			return err
		}
		theirs, err := runPeer()
		if err != nil {
			return err
		}
		if appHash = ours.appHash; appHash == "" || appHash != theirs.appHash {
			return fmt.Errorf("memiavl has app hash %q, and %s has %q", appHash, name, theirs.appHash)
		}
		ourSeries.add(ours)
		theirSeries.add(theirs)
		if !*quick {
			applied, err := measureApply(dir, scratch)
			if err != nil {
				return err
			}
			if applied.appHash != appHash {
				return fmt.Errorf("memiavl apply reaches app hash %q, not %q", applied.appHash, appHash)
			}
			ourSeries.add(applied)
		}
	}
	fmt.Printf("%s workload, %d keys, %d blocks; both reach app hash %s\n\n", *shape, *keys, *blocks, appHash)
	if *chart != "" {
		title := fmt.Sprintf("Times better than %s: %s workload, %d keys, %d blocks", name, *shape, *keys, *blocks)
		if err := writeChart(*chart, title, ourSeries, theirSeries); err != nil {
			return err
		}
	}
	return compare(ourSeries, name, theirSeries)
}

func output(program string, args ...string) ([]byte, error) {
	command := exec.Command(program, args...)
	command.Stderr = os.Stderr
	printed, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", program, strings.Join(args, " "), err)
	}
	return printed, nil
}

func measure(program string, args []string) (result, error) {
	printed, err := output(program, args...)
	if err != nil {
		return result{}, err
	}
	var fields map[string]any
	if err := json.Unmarshal(printed, &fields); err != nil {
		return result{}, fmt.Errorf("%s: %w", program, err)
	}
	measured := result{figures: map[string]float64{}}
	measured.appHash, _ = fields["app_hash"].(string)
	for name, field := range fields {
		if value, ok := field.(float64); ok {
			measured.figures[name] = value
		}
	}
	return measured, nil
}
