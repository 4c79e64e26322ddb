package main

import (
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	queriers  = 2
	blockTime = 50 * time.Millisecond
)

type busyRun struct {
	commits []time.Duration
	// When each goroutine began each of its queries.
	starts [queriers][]time.Duration
	took   time.Duration
}

// busyTotal is the sum of several runs.
type busyTotal struct {
	commits []time.Duration
	queries int
	took    time.Duration
}

func (t *busyTotal) add(run *busyRun) {
	t.commits = append(t.commits, run.commits...)
	t.took += run.took
	for _, starts := range run.starts {
		t.queries += len(starts)
	}
}

// compareBusyCommits commits the same blocks to two copies of the archive. The queries of the
// latest version begin at the very times at which those of old versions did.
func compareBusyCommits(archive ourArchive, newSource func() source, work survey) (old, latest busyTotal) {
	run := func(pace *busyRun) *busyRun {
		scratch := ourArchive{archive.dir + ".copy", archive.settings}
		copyDir(archive.dir, scratch.dir)
		defer os.RemoveAll(scratch.dir)
		from := newSource()
		surveyOf(from)
		return commitBesideQueries(scratch, from, work, pace)
	}
	for range *busyTurns {
		pace := run(nil)
		old.add(pace)
		latest.add(run(pace))
	}
	return old, latest
}

// commitBesideQueries asks for proofs at old versions, or, if it has a pace to follow, at the latest.
func commitBesideQueries(archive ourArchive, from source, work survey, pace *busyRun) *busyRun {
	store, closer := archive.open(from)
	defer func() { check(closer.Close()) }()
	settle(archive.dir)
	runtime.GC()

	r, run, started := newReader(store, from), &busyRun{}, time.Now()
	var height atomic.Int64
	height.Store(work.versions)
	ask := func(querier int, random *rand.Rand, version int64) {
		run.starts[querier] = append(run.starts[querier], time.Since(started))
		r.prove(work.provableKey(random, version))
	}
	committed := make(chan struct{})
	var group sync.WaitGroup
	for querier := range queriers {
		group.Go(func() {
			random := rand.New(rand.NewPCG(4, uint64(querier)))
			if pace != nil {
				for _, due := range pace.starts[querier] {
					time.Sleep(due - time.Since(started))
					ask(querier, random, height.Load())
				}
				return
			}
			for due := started; ; {
				// Random gaps, so that the queries do not fall in step with the commits.
				due = due.Add(time.Duration(random.ExpFloat64() * queriers / *queryRate * float64(time.Second)))
				select {
				case <-committed:
					return
				case <-time.After(time.Until(due)):
					ask(querier, random, 1+random.Int64N(work.versions-1))
				}
			}
		})
	}
	for block := range *busyCommits {
		time.Sleep(time.Duration(block)*blockTime - time.Since(started))
		// A workload that has ended repeats its blocks.
		if files, ok := from.(*replay); ok && files.blocksLeft() == 0 {
			files.version = 1
		}
		took, _ := commit(store, from)
		run.commits = append(run.commits, took)
		height.Add(1)
	}
	close(committed)
	group.Wait()
	run.took = time.Since(started)
	return run
}
