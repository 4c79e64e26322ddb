package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// maxManifestBytes allows for what a backup sends when nothing is new.
const maxManifestBytes = 1 << 20

// follow compares what the publisher uses for a block, at two sizes of the state.
func (f *fleet) follow() func() {
	return f.comparePublishers(func(_ *process, _ string, commit func(time.Duration)) { commit(f.followPace) })
}

// followCold shows the reads that the page cache hides from follow, as the writer has just used those pages.
func (f *fleet) followCold() func() {
	return f.comparePublishers(func(publisher *process, db string, commit func(time.Duration)) {
		check(publisher.Process.Signal(syscall.SIGSTOP))
		defer publisher.Process.Signal(syscall.SIGCONT)
		commit(0)
		f.evict(db)
	})
}

// A feeding calls commit, with the time of a block.
type feeding func(publisher *process, db string, commit func(pace time.Duration))

func (f *fleet) comparePublishers(feed feeding) func() {
	smallState, largeState := f.standard(f.keys), f.standard(f.largeKeys)
	return func() {
		small, large := f.publishBlocks(smallState, feed), f.publishBlocks(largeState, feed)
		f.printf("for a block, at %d keys and at %d:", f.keys, f.largeKeys)
		row := func(title string, small, large int64, unit float64) {
			ratio := "no ratio"
			if small > 0 {
				ratio = fmt.Sprintf("%.2f times", float64(large)/float64(small))
			}
			unit *= float64(f.followBlocks)
			f.printf("%s: %.2f and %.2f: %s", title, float64(small)/unit, float64(large)/unit, ratio)
		}
		row("CPU, ms", small.cpu.Microseconds(), large.cpu.Microseconds(), 1e3)
		row("read from the disk, kB", small.readFromDisk, large.readFromDisk, 1e3)
		row("read by calls, also from the page cache, kB", small.readByCalls, large.readByCalls, 1e3)
		row("page faults", small.faults, large.faults, 1)
	}
}

// publishBlocks counts from after the first backup, until the blocks and their snapshot are published.
func (f *fleet) publishBlocks(s standard, feed feeding) usage {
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
		publisher.eachLine(func(line []byte) { last = line })
		lastLine <- last
	}()
	before, began := publisher.usage(), time.Now()
	feed(publisher, db, func(pace time.Duration) { s.commit(db, 2, last, pace, "--incremental-interval", last) })
	written, now := time.Since(began), publisher.usage()
	f.await("the publisher is idle", func() bool {
		time.Sleep(time.Second)
		earlier := now
		now = publisher.usage()
		return now.since(earlier).cpu < 30*time.Millisecond && now.readFromDisk == earlier.readFromDisk
	})
	check(publisher.Cancel())
	var published result
	check(json.Unmarshal(<-lastLine, &published))
	info := f.memiavl("info", db).mustEqual(published)
	if rest := resultOf(m.backup(db, "standard")).Uploaded; rest > maxManifestBytes {
		check(fmt.Errorf("the publisher was idle with %d bytes left to send", rest))
	}
	var snapshots []string
	for _, snapshot := range info.Snapshots {
		snapshots = append(snapshots, fmt.Sprintf("%s at %d, %.0f MB", snapshot.Kind, snapshot.Version, snapshot.Bytes/1e6))
	}
	f.printf("%d blocks in %.1f s; snapshots: %s", f.followBlocks, written.Seconds(), strings.Join(snapshots, "; "))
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
