//go:build go1.25

package multistore

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	snapshottypes "cosmossdk.io/store/snapshots/types"
	"cosmossdk.io/store/types"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

// inBackground returns a function that waits for the result, and fails the test on a hang.
func inBackground(t *testing.T, work func() error) func() error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return func() error {
		t.Helper()
		select {
		case err := <-done:
			return err
		case <-time.After(time.Minute):
			t.Fatal("the call hangs")
			return nil
		}
	}
}

// snapshotAt has more items than the buffers between the store and the library hold.
func snapshotAt(t *testing.T, height int, value byte) (items itemList, committed types.CommitID) {
	source := load(newOurs(t, Config{}, bank))
	for number := range int64(300) {
		source.GetKVStore(bank).Set(numbered(-number-1), append(make([]byte, 1000), value))
	}
	committed = commitBlocks(source, height)
	check(source.Snapshot(uint64(height), &items))
	return items, committed
}

// itemFeed is a snapshot that arrives as the test sends it.
type itemFeed chan snapshottypes.SnapshotItem

func (f itemFeed) ReadMsg(message proto.Message) error {
	item, more := <-f
	if !more {
		return io.EOF
	}
	*message.(*snapshottypes.SnapshotItem) = item
	return nil
}

// stalledRestore sends all items, and withholds the end of the stream until finish is called.
func stalledRestore(t *testing.T, store *Store, height uint64, items itemList) (finish func() error) {
	feed := make(itemFeed)
	result := inBackground(t, func() error {
		_, err := store.Restore(height, snapshottypes.CurrentFormat, feed)
		return err
	})
	ended := false
	t.Cleanup(func() {
		if !ended {
			close(feed)
		}
	})
	check(inBackground(t, func() error {
		for _, item := range items {
			feed <- item
		}
		return nil
	})())
	require.DirExists(t, filepath.Join(store.engine.Dir(), fmt.Sprintf("snapshot-%020d-tmp", height), "bank"))
	return func() error {
		close(feed)
		ended = true
		return result()
	}
}

func TestCloseAbandonsARestoreThatWaitsForChunks(t *testing.T) {
	items, committed := snapshotAt(t, 8, 0)
	config := Config{Dir: t.TempDir()}
	stopped := load(newOurs(t, config, bank))
	finish := stalledRestore(t, stopped, 8, items)
	require.NoError(t, inBackground(t, stopped.Close)())
	require.Empty(t, must(os.ReadDir(config.Dir)))

	next := load(newOurs(t, config, bank))
	require.Zero(t, next.LatestVersion())
	require.NoError(t, items.restoreInto(next, 8))
	require.ErrorIs(t, finish(), memiavl.ErrClosed)
	check(next.Close())
	require.Equal(t, committed, load(newOurs(t, config, bank)).LastCommitID())
}

func TestCloseDoesNotWaitForTheCheckOfARestore(t *testing.T) {
	items, committed := snapshotAt(t, 8, 0)
	first := types.NewKVStoreKey("acc")
	emptyStore := snapshottypes.SnapshotItem{Item: &snapshottypes.SnapshotItem_Store{Store: &snapshottypes.SnapshotStoreItem{Name: first.Name()}}}
	config := Config{Dir: t.TempDir()}
	stopped := load(newOurs(t, config, first, bank))
	finish := stalledRestore(t, stopped, 8, slices.Concat(itemList{emptyStore}, items))

	// A pipe in place of a finished file holds the check up, as a large state would.
	path := filepath.Join(config.Dir, fmt.Sprintf("snapshot-%020d-tmp", 8), first.Name(), "metadata")
	content := must(os.ReadFile(path))
	check(os.Remove(path))
	check(syscall.Mkfifo(path, 0o600))
	require.NoError(t, os.WriteFile(path+"-whole", content, 0o600))
	closed := inBackground(t, func() error {
		pipe, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		defer pipe.Close()
		check(os.Rename(path+"-whole", path))
		err = stopped.Close()
		must(pipe.Write(content))
		return err
	})
	require.ErrorIs(t, finish(), memiavl.ErrClosed)
	require.NoError(t, closed())

	next := load(newOurs(t, config, first, bank))
	require.EqualValues(t, 8, next.LatestVersion(), "the check ran to its end")
	check(next.Close())
	next = newOurs(t, config, bank)
	require.NoError(t, items.restoreInto(next, 8))
	require.Equal(t, committed, next.LastCommitID())
}

func TestNothingWaitsForARestoreOrDisturbsIt(t *testing.T) {
	items, committed := snapshotAt(t, 8, 0)
	store := newOurs(t, Config{}, bank)
	finish := stalledRestore(t, store, 8, items)
	require.ErrorContains(t, inBackground(t, store.LoadLatestVersion)(), "being restored")
	require.ErrorContains(t, items.restoreInto(store, 8), "being restored")
	require.Zero(t, store.LatestVersion())
	require.NoError(t, finish())
	require.Equal(t, committed, store.LastCommitID())
}

type panickingReader struct{}

func (panickingReader) ReadMsg(proto.Message) error { panic("no items") }

func TestReaderThatPanicsLeavesNoImportBehind(t *testing.T) {
	items, committed := snapshotAt(t, 8, 0)
	store := load(newOurs(t, Config{}, bank))
	require.PanicsWithValue(t, "no items", func() { store.Restore(8, snapshottypes.CurrentFormat, panickingReader{}) })
	require.NoError(t, inBackground(t, func() error { return items.restoreInto(store, 8) })())
	require.Equal(t, committed, store.LastCommitID())
}

func TestRestoreThatNoBlockFollowedIsReplacedAfterARestart(t *testing.T) {
	first, _ := snapshotAt(t, 8, 1)
	for _, height := range []int{5, 8, 12} {
		config := Config{Dir: filepath.Join(t.TempDir(), "memiavl.db")}
		store := load(newOurs(t, config, bank))
		check(first.restoreInto(store, 8))
		check(store.Close())

		store = load(newOurs(t, config, bank))
		replaced := must(store.CacheMultiStoreWithVersion(8))
		items, committed := snapshotAt(t, height, 2)
		require.NoError(t, items.restoreInto(store, uint64(height)))
		require.Equal(t, committed, store.LastCommitID())
		past := must(store.CacheMultiStoreWithVersion(int64(height)))
		require.EqualValues(t, 2, past.GetKVStore(bank).Get(numbered(-1))[1000])
		require.Panics(t, func() { replaced.GetKVStore(bank).Get(numbered(-1)) })
	}
}

func TestRestoreReplacesNoOtherState(t *testing.T) {
	items, _ := snapshotAt(t, 8, 0)
	for name, prepare := range map[string]func(*Store){
		"a block followed, and was rolled back": func(store *Store) {
			check(items.restoreInto(store, 8))
			commitBlocks(store, 1)
			check(store.RollbackToVersion(8))
		},
		"the chain was replayed after a failed restore": func(store *Store) {
			require.Error(t, items[:9].restoreInto(store, 8))
			commitBlocks(store, 8)
		},
		"the operator has put another database there": func(store *Store) {
			check(items.restoreInto(store, 8))
			check(store.Close())
			other := load(newOurs(t, Config{}, bank))
			commitBlocks(other, 8)
			check(other.Close())
			check(os.RemoveAll(store.engine.Dir()))
			check(os.Rename(other.engine.Dir(), store.engine.Dir()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			config := Config{Dir: t.TempDir()}
			store := load(newOurs(t, config, bank))
			prepare(store)
			check(store.Close())
			store = load(newOurs(t, config, bank))
			before := store.LastCommitID()
			require.ErrorContains(t, items.restoreInto(store, 8), "already has version 8")
			require.Equal(t, before, store.LastCommitID())
		})
	}
}

type writerFunc func() error

func (write writerFunc) WriteMsg(proto.Message) error { return write() }

func TestCloseEndsASnapshotWithoutWaitingForIt(t *testing.T) {
	items, _ := snapshotAt(t, 8, 0)
	store := load(newOurs(t, Config{}, bank))
	check(items.restoreInto(store, 8))
	written := 0
	err := store.Snapshot(8, writerFunc(func() error {
		written++
		return inBackground(t, store.Close)()
	}))
	require.ErrorIs(t, err, memiavl.ErrClosed)
	require.Equal(t, 1, written)
}
