package main

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// follow compares what the publisher uses for a block, at two sizes of the state.
func (f *fleet) follow() func() {
	smallState, largeState := f.standard(f.keys), f.standard(f.largeKeys)
	return func() {
		small, large := f.publishBlocks(smallState), f.publishBlocks(largeState)
		f.printf("for a block, at %d keys and at %d:", f.keys, f.largeKeys)
		row := func(title string, small, large int64, unit float64) {
			unit *= float64(f.followBlocks)
			f.printf("%s: %.2f and %.2f: %.2f times", title, float64(small)/unit, float64(large)/unit, float64(large)/float64(max(small, 1)))
		}
		row("CPU, ms", small.cpu.Microseconds(), large.cpu.Microseconds(), 1e3)
		row("read from the disk, kB", small.readFromDisk, large.readFromDisk, 1e3)
		row("read by calls, also from the page cache, kB", small.readByCalls, large.readByCalls, 1e3)
		row("page faults", small.faults, large.faults, 1)
	}
}

// publishBlocks counts from after the first backup, until the blocks and their snapshot are published.
func (f *fleet) publishBlocks(s standard) usage {
	db, last := f.path("source"), 1+f.followBlocks
	defer func() { check(os.RemoveAll(db)); check(os.RemoveAll(f.path("s3"))) }()
	m := f.startMirror()
	defer m.stop()
	s.copyOfFirst(db)
	publisher := start(m.backup(db, "standard", "--follow", "--json"))
	defer publisher.stop()
	publisher.line()
	f.evict(db)

	lastLine := make(chan []byte, 1)
	go func() {
		var last []byte
		for line, err := publisher.output.ReadBytes('\n'); err == nil; line, err = publisher.output.ReadBytes('\n') {
			last = line
		}
		lastLine <- last
	}()
	before, began := publisher.usage(), time.Now()
	s.commit(db, 2, last, f.followPace, "--incremental-interval", last)
	f.printf("%d blocks and a snapshot took the writer %.1f s", f.followBlocks, time.Since(began).Seconds())
	now := publisher.usage()
	f.await("the publisher is idle", func() bool {
		time.Sleep(time.Second)
		earlier := now
		now = publisher.usage()
		return now.since(earlier).cpu < 30*time.Millisecond
	})
	check(publisher.Cancel())
	var published result
	check(json.Unmarshal(<-lastLine, &published))
	published.mustEqual(f.memiavl("info", db))
	return now.since(before)
}

// evict drops a database from the page cache, so that a read of old data goes to the disk.
func (f *fleet) evict(db string) {
	check(filepath.WalkDir(db, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			output(f.command("dd", "if="+path, "iflag=nocache", "count=0", "status=none"))
		}
		return err
	}))
}
