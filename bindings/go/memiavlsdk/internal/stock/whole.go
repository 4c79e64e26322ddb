package stock

import (
	"cmp"
	"context"
	"io"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// importFirst makes the database, at one height.
func (i *importer) importFirst(ctx context.Context, commit commitInfo) error {
	stores, err := i.loadRoots(commit)
	if err != nil {
		return err
	}
	settings, err := libconfig.Encode(i.Settings, map[string]any{"archive": false})
	if err != nil {
		return err
	}
	// Another import may have made a database meanwhile, whose links must stay.
	if exists, err := memiavl.Exists(i.dir); err == nil && !exists {
		if err := links.SetAside(i.dir); err != nil {
			return err
		}
		if err := clearDiscarded(i.dir); err != nil {
			return err
		}
	}
	building, err := memiavl.BeginStoreImport(i.dir, uint32(commit.height), settings)
	if err != nil {
		return err
	}
	defer building.Close()
	// With the mark of its own stopped import, a node would take this one for that.
	if !i.IsNodes {
		if err := links.RemoveBeside(i.dir, links.NodesImport); err != nil {
			return err
		}
	}
	if err := memiavl.SetImporting(i.dir, i.History || i.Recent > 0); err != nil {
		return err
	}
	if err := i.addStores(ctx, building, commitInfo{}, commit, stores); err != nil {
		return err
	}
	return building.Finish(commit.appHash)
}

// importAfterGap takes a closed archive from the height before to that of commit.
func (i *importer) importAfterGap(ctx context.Context, before, commit commitInfo, beforeFinish func() error) error {
	stores, err := i.loadRoots(commit)
	if err != nil {
		return err
	}
	settings, err := libconfig.Encode(i.Settings, map[string]any{"archive": true})
	if err != nil {
		return err
	}
	building, err := memiavl.BeginStoreImportAfterGap(i.dir, uint32(commit.height), settings)
	if err != nil {
		return err
	}
	defer building.Close()
	if err := i.addStores(ctx, building, before, commit, stores); err != nil {
		return err
	}
	if err := beforeFinish(); err != nil {
		return err
	}
	return building.Finish(commit.appHash)
}

type rootedStore struct {
	storeInfo
	node node
}

func (i *importer) loadRoots(commit commitInfo) ([]rootedStore, error) {
	stores := make([]rootedStore, len(commit.stores))
	for position, store := range commit.stores {
		if stores[position].storeInfo = store; store.root != emptyRoot {
			if err := newTree(i.source, store.name).root(&stores[position].node, store); err != nil {
				return nil, inStore(store.name, commit.height, err)
			}
		}
	}
	// The largest takes the longest, so it must not come last.
	slices.SortStableFunc(stores, func(a, b rootedStore) int { return cmp.Compare(b.node.size, a.node.size) })
	return stores, nil
}

func (i *importer) addStores(ctx context.Context, building *memiavl.StoreImport, before, commit commitInfo, stores []rootedStore) error {
	if err := building.SetTime(commit.time); err != nil {
		return err
	}
	for _, store := range stores {
		i.progress.allKeys.Add(store.node.size)
	}
	i.progress.height.Store(commit.height)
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
				// The database may have had it from before the gap.
				if old, _ := before.store(store.name); old.root != store.root {
					i.progress.keptStores.Add(1)
				}
			}
			return inStore(store.name, commit.height, explain(ctx, err, i.source, store.storeInfo, 0))
		})
	}
	return group.Wait()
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
