package engine

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"memiavl/bindings/go/memiavl"
)

// LargeBatchBytes is the size past which a batch gives its memory back. A rename copies this much at a time.
const LargeBatchBytes = 16 << 20

// working is the last version and the block that is being written on it.
//
// Writes wait in Go, in order, until something reads or hashes them. Reads of a store that the
// block has not touched go to the view, beside each other.
type working struct {
	lock    sync.RWMutex
	head    *memiavl.View
	fork    *memiavl.Fork
	changes storeChanges
	edited  map[string]bool
	pending memiavl.Batch
	cache   *readCache
	// The first block's flushed writes. A new initial version needs them again, on a new fork.
	genesis []memiavl.Batch
}

var errNotLoaded = errors.New("the memiavl store is not loaded, or has been closed")

// begin starts a block on a clone of head, in place of the one that was being written.
func (w *working) begin(head *memiavl.View, changes storeChanges) error {
	w.lock.Lock()
	defer w.lock.Unlock()
	w.cache = &readCache{}
	return w.restart(head, changes)
}

func (w *working) restart(head *memiavl.View, changes storeChanges) error {
	fork, err := upgradedFork(head, changes)
	if err != nil {
		return err
	}
	if head, err = head.Clone(); err != nil {
		return errors.Join(err, fork.Close())
	}
	w.release()
	w.head, w.fork, w.changes, w.edited = head, fork, changes, map[string]bool{}
	for _, store := range changes.added {
		w.edited[store.name] = true
	}
	return nil
}

func upgradedFork(head *memiavl.View, changes storeChanges) (*memiavl.Fork, error) {
	fork, err := head.Fork()
	if err != nil {
		return nil, err
	}
	var failures []error
	for _, name := range changes.deleted {
		failures = append(failures, fork.DeleteStore(name))
	}
	for _, store := range changes.added {
		failures = append(failures, fork.AddStore(store.name))
	}
	for _, store := range changes.added {
		if store.copyOf != "" {
			failures = append(failures, copyStore(head, store.copyOf, fork, store.name))
		}
	}
	if err := errors.Join(failures...); err != nil {
		return nil, errors.Join(err, fork.Close())
	}
	return fork, nil
}

// copyStore renames as the stock store does. Keeping the tree would give another root.
func copyStore(head *memiavl.View, from string, fork *memiavl.Fork, to string) error {
	pairs, err := head.Iterator(from, memiavl.Range{})
	if err != nil {
		return err
	}
	defer pairs.Close()
	var batch memiavl.Batch
	for pairs.Next() {
		if batch.Set(to, pairs.Key(), pairs.Value()); batch.Size() > LargeBatchBytes {
			if err := fork.Write(&batch); err != nil {
				return err
			}
			batch.Reset()
		}
	}
	return errors.Join(pairs.Err(), fork.Write(&batch))
}

func (w *working) release() {
	if w.head != nil {
		w.head.Close()
		w.fork.Close()
	}
	w.head, w.fork, w.genesis = nil, nil, nil
	w.pending.Reset()
}

func (w *working) close() {
	w.lock.Lock()
	defer w.lock.Unlock()
	w.release()
}

// write sets key, or for a nil value removes it.
func (w *working) write(store string, key, value []byte) error {
	w.lock.Lock()
	defer w.lock.Unlock()
	if w.head == nil {
		return errNotLoaded
	}
	w.edited[store] = true
	w.cache.forget(store, key)
	if value == nil {
		w.pending.Remove(store, key)
	} else {
		w.pending.Set(store, key, value)
	}
	return nil
}

func (w *working) flush() error {
	if w.head == nil {
		return errNotLoaded
	}
	if w.pending.Len() == 0 {
		return nil
	}
	if err := w.fork.Write(&w.pending); err != nil {
		return err
	}
	switch {
	case w.head.Version() == 0:
		w.genesis, w.pending = append(w.genesis, w.pending), memiavl.Batch{}
	case w.pending.Size() > LargeBatchBytes:
		w.pending = memiavl.Batch{}
	default:
		w.pending.Reset()
	}
	return nil
}

// withFork runs call alone, on the fork with all writes so far.
func withFork[T any](w *working, call func(*memiavl.Fork) (T, error)) (none T, err error) {
	w.lock.Lock()
	defer w.lock.Unlock()
	if err := w.flush(); err != nil {
		return none, err
	}
	return call(w.fork)
}

// Get implements pairs.
func (w *working) Get(store string, key []byte) ([]byte, error) {
	w.lock.RLock()
	if w.head != nil && !w.edited[store] {
		defer w.lock.RUnlock()
		return w.cache.get(w.head, store, key)
	}
	w.lock.RUnlock()
	return withFork(w, func(fork *memiavl.Fork) ([]byte, error) { return fork.Get(store, key) })
}

// Iterator implements pairs.
func (w *working) Iterator(store string, keys memiavl.Range) (*memiavl.Iterator, error) {
	w.lock.RLock()
	if w.head != nil && !w.edited[store] {
		defer w.lock.RUnlock()
		return w.head.Iterator(store, keys)
	}
	w.lock.RUnlock()
	return withFork(w, func(fork *memiavl.Fork) (*memiavl.Iterator, error) { return fork.Iterator(store, keys) })
}

// setInitialVersion moves the first block, with its writes so far, to another version.
func (w *working) setInitialVersion(db *memiavl.DB, version uint32) error {
	_, err := withFork(w, func(*memiavl.Fork) (any, error) {
		if err := db.SetInitialVersion(version); err != nil {
			return nil, err
		}
		head, err := db.View()
		if err != nil {
			return nil, err
		}
		defer head.Close()
		written := w.genesis
		if err := w.restart(head, w.changes); err != nil {
			return nil, err
		}
		for _, w.pending = range written {
			if err := w.flush(); err != nil {
				return nil, err
			}
		}
		return nil, nil
	})
	return err
}

// commit starts the next block, and returns the version under it for the caller to close.
func (w *working) commit(db *memiavl.DB, blockTime time.Time) (*memiavl.View, error) {
	return withFork(w, func(fork *memiavl.Fork) (*memiavl.View, error) {
		latest, err := LatestCommit(db)
		if err != nil {
			return nil, err
		}
		if w.head.Version() < latest.Version {
			latest.Version = w.head.Version() + 1
			latest.AppHash, err = fork.AppHash()
		} else if err = fork.SetTime(blockTime); err == nil {
			latest, err = db.Commit(fork)
		}
		if err != nil {
			return nil, err
		}
		head, err := db.ViewAt(latest.Version)
		if err != nil {
			return nil, err
		}
		if head.AppHash() == latest.AppHash {
			err = w.restart(head, storeChanges{})
		} else {
			err = fmt.Errorf("version %d is already committed, with app hash %v and not %v; roll back to replace it",
				head.Version(), head.AppHash(), latest.AppHash)
		}
		if err != nil {
			return nil, errors.Join(err, head.Close())
		}
		return head, nil
	})
}
