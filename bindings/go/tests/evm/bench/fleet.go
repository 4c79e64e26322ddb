package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// fleet measures the programs that an operator runs, as processes on loopback.
type fleet struct {
	options
	measures                         []string
	memiavlPath, s3Path, nodePath    string
	keys, largeKeys                  int
	behind, followBlocks, liveBlocks int
	followPace                       time.Duration
	onlyPrepare                      bool

	report, progress io.Writer
	ctx              context.Context
	scratch          string
}

// A fleetMeasure builds its inputs, and returns the part that is measured.
type fleetMeasure func(*fleet) (measure func())

var fleetMeasures = map[string]fleetMeasure{
	"download":    (*fleet).download,
	"catch-up":    (*fleet).catchUp,
	"replica":     (*fleet).replica,
	"follow":      (*fleet).follow,
	"follow-cold": (*fleet).followCold,
	"clone":       (*fleet).clone,
}

func runFleet(arguments []string, report, progress io.Writer) (err error) {
	f := &fleet{report: report, progress: progress}
	if err := f.parseFlags(arguments); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(f.dir, "bench-fleet-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	defer catch(&err)
	f.keep, f.scratch = must(filepath.Abs(cmp.Or(f.keep, dir))), must(filepath.Abs(filepath.Join(dir, "run")))
	check(os.MkdirAll(f.keep, 0o755))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	f.ctx = ctx

	for _, name := range f.measures {
		measure := fleetMeasures[name](f)
		for run := 1; run <= f.runs && !f.onlyPrepare; run++ {
			fmt.Fprintf(report, "%s, run %d\n", name, run)
			check(os.Mkdir(f.scratch, 0o755))
			measure()
			check(os.RemoveAll(f.scratch))
		}
	}
	return nil
}

func (f *fleet) parseFlags(arguments []string) error {
	known := strings.Join(slices.Sorted(maps.Keys(fleetMeasures)), ",")
	flags := flag.NewFlagSet("bench fleet", flag.ExitOnError)
	names := flags.String("measures", known, "what to measure")
	flags.IntVar(&f.runs, "runs", 1, "runs of each measure")
	flags.IntVar(&f.keys, "keys", 1_000_000, "download, follow: keys of the standard workload")
	flags.IntVar(&f.largeKeys, "large-keys", 10_000_000, "follow, clone: keys of the larger state")
	flags.IntVar(&f.behind, "behind", 20, "download, clone: standard blocks after the snapshot")
	flags.IntVar(&f.followBlocks, "follow-blocks", 1000, "follow: standard blocks, with an incremental snapshot at the last")
	flags.DurationVar(&f.followPace, "follow-pace", 50*time.Millisecond, "follow: the time of a block")
	flags.IntVar(&f.blocks, "blocks", 1000, "catch-up: EVM blocks")
	flags.IntVar(&f.liveBlocks, "live-blocks", 120, "replica: EVM blocks, at one a second")
	f.addChainFlags(flags)
	flags.StringVar(&f.memiavlPath, "memiavl", "memiavl", "the memiavl command")
	flags.StringVar(&f.s3Path, "s3-server", "s3_server", "the S3 server of the tests")
	flags.StringVar(&f.nodePath, "node", "node", "the EVM chain's binary")
	flags.StringVar(&f.dir, "dir", "", "where the databases and the bucket go (default: the temporary directory)")
	flags.StringVar(&f.keep, "keep", "", "keep the inputs and the executed EVM blocks in this directory, and use them again")
	flags.BoolVar(&f.onlyPrepare, "prepare", false, "only fill the directory of -keep")
	if err := flags.Parse(arguments); err != nil {
		return err
	}
	f.measures, f.setups = strings.Split(*names, ","), []setup{ours}
	for _, name := range f.measures {
		if fleetMeasures[name] == nil {
			return fmt.Errorf("there is no measure %q; choose from %s", name, known)
		}
	}
	if min(f.keys, f.largeKeys, f.behind, f.followBlocks, f.liveBlocks) < 1 || f.followPace <= 0 {
		return errors.New("all sizes and -follow-pace must be above 0")
	}
	return f.check(flags)
}

func (f *fleet) path(name string) string { return filepath.Join(f.scratch, name) }

func (f *fleet) printf(format string, values ...any) {
	fmt.Fprintf(f.report, "  "+format+"\n", values...)
}

// check ends the benchmark, since every step of a measure needs the one before it.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// catch takes the error of a failed check.
func catch(err *error) {
	switch cause := recover().(type) {
	case nil:
	case runtime.Error:
		panic(cause)
	case error:
		*err = cause
	default:
		panic(cause)
	}
}
