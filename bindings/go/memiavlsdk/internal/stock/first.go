package stock

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// importFirst makes the database, at one height.
func (i *importer) importFirst(ctx context.Context, commit commitInfo) error {
	type rooted struct {
		storeInfo
		node node
	}
	stores, keys := make([]rooted, len(commit.stores)), int64(0)
	for position, store := range commit.stores {
		if stores[position].storeInfo = store; store.root != emptyRoot {
			if err := newTree(i.source, store.name).root(&stores[position].node, store); err != nil {
				return inStore(store.name, commit.height, err)
			}
		}
		keys += stores[position].node.size
	}
	// The largest takes the longest, so it must not come last.
	slices.SortStableFunc(stores, func(a, b rooted) int { return cmp.Compare(b.node.size, a.node.size) })

	settings, err := i.settingsWith(map[string]any{"archive": false})
	if err != nil {
		return err
	}
	// Another import may have made a database meanwhile, whose links must stay.
	if exists, err := memiavl.Exists(i.dir); err == nil && !exists {
		if err := links.SetAside(i.dir); err != nil {
			return err
		}
	}
	building, err := memiavl.BeginStoreImport(i.dir, uint32(commit.height), settings)
	if err != nil {
		return err
	}
	defer building.Close()
	if err := setUnfinished(i.dir, i.History); err != nil {
		return err
	}
	i.progress.height.Store(commit.height)
	i.progress.allKeys.Store(keys)
	w := &walker{i.limits, make(chan struct{}, i.limits.readers), filepath.Join(i.dir, "__imported-tmp"), &i.progress}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(i.limits.stores)
	for position := range stores {
		store := &stores[position]
		group.Go(func() error {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			nodes := &lazyPipe{ctx: ctx, write: func(ctx context.Context, out io.Writer) error {
				if store.root == emptyRoot {
					return nil
				}
				return w.writeTree(ctx, newTree(i.source, store.name), store.node, out)
			}}
			err := building.AddStore(store.name, store.root, nodes)
			if wasRead := nodes.close(); !wasRead && err == nil {
				i.progress.keys.Add(store.node.size)
				i.progress.keptStores.Add(1)
			}
			return inStore(store.name, commit.height, err)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return building.Finish(commit.appHash)
}

func inStore(name string, height int64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("store %q at height %d: %w", name, height, err)
}

// lazyPipe runs write only if it is read, because an earlier import may have finished the store.
type lazyPipe struct {
	ctx    context.Context
	write  func(context.Context, io.Writer) error
	reader *io.PipeReader
	cancel context.CancelFunc
	done   chan struct{}
}

func (p *lazyPipe) Read(buffer []byte) (int, error) {
	if p.reader == nil {
		var out *io.PipeWriter
		p.reader, out = io.Pipe()
		p.ctx, p.cancel = context.WithCancel(p.ctx)
		p.done = make(chan struct{})
		go func() {
			defer close(p.done)
			out.CloseWithError(p.write(p.ctx, out))
		}()
	}
	return p.reader.Read(buffer)
}

// close waits until write has left the source.
func (p *lazyPipe) close() (wasRead bool) {
	if p.reader == nil {
		return false
	}
	p.cancel()
	p.reader.Close()
	<-p.done
	return true
}
