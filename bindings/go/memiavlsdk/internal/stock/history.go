package stock

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"memiavl/bindings/go/memiavl"
)

// block is what one height has changed.
type block struct {
	before, after commitInfo
	// The node stream of each store whose root has changed.
	nodes map[string][]byte
	err   error
	ready chan struct{}
}

func (b *block) read(source Source) {
	defer close(b.ready)
	b.nodes = map[string][]byte{}
	for _, store := range b.after.stores {
		before, existed := b.before.store(store.name)
		if !existed {
			before.root = emptyRoot
		}
		if before.root != store.root && b.err == nil {
			b.nodes[store.name], b.err = changedNodes(source, before, store)
			b.err = inStore(store.name, b.after.height, b.err)
		}
	}
}

// commit returns whether the log has needed the shape of a tree.
func (b *block) commit(db *memiavl.DB) (hasShape bool, err error) {
	fork, err := db.Fork()
	if err != nil {
		return false, err
	}
	defer fork.Close()
	for _, store := range b.before.stores {
		if _, stays := b.after.store(store.name); !stays {
			err = errors.Join(err, fork.DeleteStore(store.name))
		}
	}
	for _, store := range b.after.stores {
		if _, existed := b.before.store(store.name); !existed {
			err = errors.Join(err, fork.AddStore(store.name))
		}
	}
	for name, nodes := range b.nodes {
		if store, _ := b.after.store(name); err == nil {
			shaped, failure := fork.SetNodes(name, nodes, store.root)
			hasShape, err = hasShape || shaped, inStore(name, b.after.height, failure)
		}
	}
	if err != nil {
		return false, err
	}
	if found, err := fork.AppHash(); err != nil {
		return false, err
	} else if found != b.after.appHash {
		return false, fmt.Errorf("%w: height %d has %v, and its commit info %v", memiavl.ErrAppHashMismatch, b.after.height, found, b.after.appHash)
	}
	_, err = db.Commit(fork)
	return hasShape, err
}

// importLater commits the heights after first, up to last, while later ones are read.
func (i *importer) importLater(ctx context.Context, db *memiavl.DB, first commitInfo, last int64) error {
	var reading sync.WaitGroup
	defer reading.Wait()
	i.progress.height.Store(first.height)
	i.progress.lastHeight.Store(last)
	var ahead []*block
	for newest := first; len(ahead) > 0 || newest.height < last; ahead = ahead[1:] {
		for len(ahead) < i.limits.readers && newest.height < last {
			next, err := readCommit(i.source, newest.height+1)
			if err != nil {
				return err
			}
			b := &block{before: newest, after: next, ready: make(chan struct{})}
			ahead, newest = append(ahead, b), next
			reading.Add(1)
			go func() {
				defer reading.Done()
				b.read(i.source)
			}()
		}
		b := ahead[0]
		ahead[0] = nil
		<-b.ready
		if err := errors.Join(ctx.Err(), b.err); err != nil {
			return err
		}
		hasShape, err := b.commit(db)
		if err != nil {
			return err
		}
		if hasShape {
			i.result.VersionsAsNodes++
		}
		i.noteImported(b.after)
		i.progress.height.Store(b.after.height)
	}
	return nil
}
