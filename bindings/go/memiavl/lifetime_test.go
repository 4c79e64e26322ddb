package memiavl_test

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"memiavl/bindings/go/memiavl"
)

func TestUseAfterCloseIsAnError(t *testing.T) {
	db, _ := open(t, "")
	commit(db, 100, "a")
	view, fork, live, other := must(db.View()), must(db.Fork()), must(db.Fork()), must(db.Fork())
	pairs := must(view.Iterator("bank", memiavl.Range{}))
	for i := 0; i < 2; i++ {
		check(errors.Join(pairs.Close(), view.Close(), fork.Close(), db.Close()))
	}
	equal(t, pairs.Next(), false)
	for _, err := range []error{
		pairs.Err(),
		errorOf(db.View()), errorOf(db.ViewAt(1)), errorOf(db.Fork()), errorOf(db.Commit(other)),
		errorOf(db.EarliestVersion()), errorOf(db.LiveViews()), errorOf(db.Problems()),
		db.SetInitialVersion(1), db.Rollback(1), db.Snapshot(memiavl.SnapshotFull), db.Sync(), db.CatchUp(),
		errorOf(view.Stores()), errorOf(view.RootHash("bank")), errorOf(view.Get("bank", key(0))),
		errorOf(view.Iterator("bank", memiavl.Range{})), errorOf(view.Prove("bank", key(0))),
		errorOf(view.Fork()), errorOf(view.Clone()), view.Export(io.Discard),
		fork.AddStore("a"), fork.RenameStore("bank", "a"), fork.DeleteStore("bank"), fork.Write(&memiavl.Batch{}),
		errorOf(fork.Get("bank", key(0))), errorOf(fork.Iterator("bank", memiavl.Range{})),
		errorOf(fork.RootHash("bank")), errorOf(fork.AppHash()), errorOf(fork.Fork()),
		live.Merge(fork), fork.Merge(live),
		errorOf(new(memiavl.View).Get("bank", key(0))),
	} {
		is(t, err, memiavl.ErrClosed)
	}
}

func TestSlicesOutliveTheFilesTheyCameFrom(t *testing.T) {
	db, _ := open(t, "keep-recent = 0\nrecent-versions = 0")
	commit(db, 50, "mapped")
	check(db.Snapshot(memiavl.SnapshotFull))
	view := must(db.View())
	value := must(view.Get("bank", key(7)))
	keys, values := drain(must(view.Iterator("bank", memiavl.Range{})))

	// A write to the read-only map would fault, and an append must not reach the next pair.
	clear(must(view.Get("bank", key(8))))
	_ = append(keys[0], "overrun"...)
	equal(t, must(view.Get("bank", key(8))), []byte("mapped"))

	commit(db, 50, "newer")
	check(db.Snapshot(memiavl.SnapshotFull))
	equal(t, must(db.EarliestVersion()), 3)
	check(errors.Join(view.Close(), db.Close()))
	equal(t, [][]byte{value, values[0], keys[49]}, [][]byte{[]byte("mapped"), []byte("mapped"), key(49)})
}

func TestGarbageHandlesAreFreed(t *testing.T) {
	db, _ := open(t, "")
	commit(db, 100, "a")
	handles := []any{must(db.View()), must(db.Fork()), must(must(db.View()).Iterator("bank", memiavl.Range{}))}
	if live := must(db.LiveViews()); live < len(handles) {
		t.Fatalf("%d handles count as %d", len(handles), live)
	}
	runtime.KeepAlive(handles)
	for deadline := time.Now().Add(time.Minute); must(db.LiveViews()) > 0; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatalf("%d handles are never freed", must(db.LiveViews()))
		}
	}
}

func TestReadersSeeWholeVersionsBesideCommitsAndClose(t *testing.T) {
	db, _ := open(t, "incremental-interval = 5\nfull-interval = 20\nkeep-recent = 0")
	commit(db, 100, "2")
	var readers sync.WaitGroup
	for i := 0; i < 4; i++ {
		readers.Add(1)
		go func() {
			defer readers.Done()
			for {
				view, err := db.View()
				if errors.Is(err, memiavl.ErrClosed) {
					return
				}
				want := []byte(strconv.Itoa(int(view.Version())))
				pairs := must(view.Iterator("bank", memiavl.Range{}))
				go view.Close()
				if value, err := view.Get("bank", key(3)); !errors.Is(err, memiavl.ErrClosed) && !bytes.Equal(value, want) {
					t.Errorf("version %s has %q: %v", want, value, err)
				}
				if _, values := drain(pairs); !bytes.Equal(bytes.Join(values, nil), bytes.Repeat(want, 100)) {
					t.Errorf("version %s has %q", want, values)
				}
			}
		}()
	}
	for version := 3; version <= 100; version++ {
		commit(db, 100, strconv.Itoa(version))
	}
	check(db.Close())
	readers.Wait()
}

func TestForkIsSafeToShare(t *testing.T) {
	db, _ := open(t, "")
	fork := must(db.Fork())
	var writers sync.WaitGroup
	for writer := 0; writer < 4; writer++ {
		writer := writer
		writers.Add(1)
		go func() {
			defer writers.Done()
			for round := 0; round < 300; round++ {
				var writes memiavl.Batch
				value := bytes.Repeat([]byte{byte(round)}, 100*round)
				writes.Set("bank", key(writer), value)
				check(fork.Write(&writes))
				if !bytes.Equal(must(fork.Get("bank", key(writer))), value) {
					t.Errorf("writer %d does not read its own write", writer)
				}
			}
		}()
	}
	writers.Wait()
}
