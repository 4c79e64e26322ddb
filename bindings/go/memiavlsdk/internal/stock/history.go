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

func (b *block) storeBefore(name string) storeInfo {
	before, existed := b.before.store(name)
	if !existed {
		before.root = emptyRoot
	}
	return before
}

func (b *block) read(source Source) {
	defer close(b.ready)
	b.nodes = map[string][]byte{}
	for _, store := range b.after.stores {
		if before := b.storeBefore(store.name); before.root != store.root && b.err == nil {
			b.nodes[store.name], b.err = changedNodes(source, before, store)
			b.err = inStore(store.name, b.after.height, b.err)
		}
	}
}

// commit returns whether the log has needed the shape of a tree.
func (b *block) commit(ctx context.Context, db *memiavl.DB, source Source) (hasShape bool, err error) {
	fork, err := db.Fork()
	if err != nil {
		return false, err
	}
	defer fork.Close()
	err = fork.SetTime(b.after.time)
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
	for _, store := range b.after.stores {
		if nodes, hasChanged := b.nodes[store.name]; hasChanged && err == nil {
			shaped, refusal := fork.SetNodes(store.name, nodes, store.root)
			refusal = explain(ctx, refusal, source, store, b.storeBefore(store.name).keptThrough())
			hasShape, err = hasShape || shaped, inStore(store.name, b.after.height, refusal)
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

// importLater commits the heights after reached, up to last, while later ones are read. It returns the
// last that it has committed, also with an error.
func (i *importer) importLater(ctx context.Context, db *memiavl.DB, reached commitInfo, last int64) (commitInfo, error) {
	var reading sync.WaitGroup
	defer reading.Wait()
	i.progress.height.Store(reached.height)
	i.progress.lastHeight.Store(last)
	var ahead []*block
	// The heights before one without a commit info are imported first.
	var endsEarly error
	for newest := reached; len(ahead) > 0 || newest.height < last; ahead = ahead[1:] {
		for len(ahead) < i.limits.readers && newest.height < last {
			next, err := readCommit(i.source, newest.height+1)
			if err != nil {
				last, endsEarly = newest.height, err
				break
			}
			b := &block{before: newest, after: next, ready: make(chan struct{})}
			ahead, newest = append(ahead, b), next
			reading.Add(1)
			go func() {
				defer reading.Done()
				b.read(i.source)
			}()
		}
		if len(ahead) == 0 {
			break
		}
		b := ahead[0]
		ahead[0] = nil
		<-b.ready
		if ctx.Err() != nil {
			return reached, ctx.Err()
		} else if b.err != nil {
			return reached, b.err
		}
		hasShape, err := b.commit(ctx, db, i.source)
		if err != nil {
			return reached, err
		}
		if hasShape {
			i.result.VersionsAsNodes++
		}
		reached = b.after
		i.noteImported(reached)
		i.progress.height.Store(reached.height)
	}
	return reached, endsEarly
}
