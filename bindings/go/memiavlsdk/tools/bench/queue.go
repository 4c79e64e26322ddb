package main

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"text/tabwriter"
	"time"

	"cosmossdk.io/store/types"
)

var (
	queue    = flag.Bool("queue", false, "time the first entry of a queue at old versions, after -removals and after none; memiavl only")
	removals = flag.Int("removals", 1_000_000, "with -queue: entries taken off the queue between the snapshot and the first timed version")
)

const (
	// The timed versions follow these blocks, and then come those that stay in memory.
	blocksBeforeTimed = 500
	timedVersions     = 40
	versionsInMemory  = 8
	queueBlocks       = blocksBeforeTimed + timedVersions + versionsInMemory

	otherKeys = 100
)

// The prefixes in the store.
const (
	before byte = iota
	popped
	between
	neverPopped
	after
)

// queues pushes half as many entries as it pops, so half of the popped ones are in the snapshot.
type queues struct {
	popsPerBlock, pushed, popped uint64
}

func entryKey(prefix byte, sequence uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{prefix}, sequence)
}

func entryValue(sequence uint64) []byte { return fmt.Appendf(nil, "%032d", sequence) }

func (q *queues) storeKeys() []types.StoreKey { return []types.StoreKey{bank} }

func (q *queues) blocksLeft() int { return math.MaxInt }

func (q *queues) writeNext(branch types.MultiStore) (changes int) {
	store, pushes, pops := branch.GetKVStore(bank), (q.popsPerBlock+1)/2, q.popsPerBlock
	push := func(from, count uint64, prefixes ...byte) {
		for _, prefix := range prefixes {
			for sequence := from; sequence < from+count; sequence++ {
				store.Set(entryKey(prefix, sequence), entryValue(sequence))
				changes++
			}
		}
	}
	if q.pushed == 0 {
		push(0, otherKeys, before, between, after)
		// The queue never runs empty.
		pushes, pops = pushes*(queueBlocks+1), 0
	}
	push(q.pushed, pushes, popped, neverPopped)
	for sequence := range pops {
		store.Delete(entryKey(popped, q.popped+sequence))
	}
	q.pushed, q.popped = q.pushed+pushes, q.popped+pops
	return changes + int(pops)
}

// timeHead panics unless the first entry is that of this sequence number.
func timeHead(store types.CommitMultiStore, version int64, prefix byte, sequence uint64) time.Duration {
	started := time.Now()
	pairs := must(store.CacheMultiStoreWithVersion(version)).GetKVStore(bank).Iterator([]byte{prefix}, []byte{prefix + 1})
	key, value := pairs.Key(), pairs.Value()
	check(pairs.Close())
	took := time.Since(started)
	if !bytes.Equal(key, entryKey(prefix, sequence)) || !bytes.Equal(value, entryValue(sequence)) {
		panic(fmt.Sprintf("version %d: queue %d begins with %x = %q, and not with entry %d", version, prefix, key, value, sequence))
	}
	return took
}

func runQueue() error {
	settings, err := parseSettings(*settingsText)
	if err != nil {
		return err
	}
	if *removals < blocksBeforeTimed {
		return fmt.Errorf("-removals must be at least %d", blocksBeforeTimed)
	}
	dir, err := os.MkdirTemp(*parent, "memiavl-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	from := &queues{popsPerBlock: uint64(*removals / blocksBeforeTimed)}
	archive := ourArchive{filepath.Join(dir, "memiavl.db"), settings}
	if _, err := archive.build(from, 1+queueBlocks); err != nil {
		return err
	}

	store, closer := archive.open(from)
	runtime.GC()
	// By prefix, of the first and of the second request at a version.
	times := [2]map[byte][]time.Duration{{}, {}}
	order := []byte{popped, neverPopped}
	for block := int64(blocksBeforeTimed); block < blocksBeforeTimed+timedVersions; block++ {
		heads := map[byte]uint64{popped: uint64(block) * from.popsPerBlock, neverPopped: 0}
		for turn, prefix := range order {
			times[turn][prefix] = append(times[turn][prefix], timeHead(store, 1+block, prefix, heads[prefix]))
		}
		slices.Reverse(order)
	}
	check(closer.Close())

	fmt.Printf("%d old versions, at least %d removals after the snapshot, settings %q; all answers are right\n\n",
		timedVersions, blocksBeforeTimed*from.popsPerBlock, *settingsText)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "head of a queue after\tthe removals\tnone\tremovals / none")
	both := func(prefix byte) []time.Duration { return slices.Concat(times[0][prefix], times[1][prefix]) }
	printTimeRatio(table, "median", percentile(both(popped), 50), percentile(both(neverPopped), 50))
	// The first request also opens the version.
	for turn, name := range []string{"  as the first request at its version", "  as the second"} {
		printTimeRatio(table, name, percentile(times[turn][popped], 50), percentile(times[turn][neverPopped], 50))
	}
	printTimeRatio(table, "slowest", slices.Max(both(popped)), slices.Max(both(neverPopped)))
	return table.Flush()
}
