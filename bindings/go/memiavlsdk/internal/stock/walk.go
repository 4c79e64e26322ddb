package stock

import (
	"context"
	"io"
	"sync"
)

// piece is a subtree that one reader walks.
type piece struct {
	root node
	// Nil for the first piece.
	firstKey []byte
	// The branches above the pieces that follow this one in post-order.
	after []byte
	// Its node stream. err is set before this is closed.
	parts chan []byte
	err   error
}

// walker writes whole trees as node streams. All trees share its readers.
type walker struct {
	limits limits
	// Holds a token for each piece that has been begun and not yet written.
	readers chan struct{}
	// For temporary files.
	dir      string
	progress *counters
}

// cut appends the pieces of the subtree at n.
func (w *walker) cut(t tree, n node, firstKey []byte, pieces []*piece) ([]*piece, error) {
	if n.size <= w.limits.pieceKeys {
		return append(pieces, &piece{root: n, firstKey: firstKey, parts: make(chan []byte, w.limits.partsAhead)}), nil
	}
	left, right, err := t.loadChildren(&n)
	if err == nil && left.size+right.size != n.size {
		err = t.faultNear(&n, damagedNode)
	}
	if err == nil {
		pieces, err = w.cut(t, left, firstKey, pieces)
	}
	if err == nil {
		pieces, err = w.cut(t, right, n.key, pieces)
	}
	if err != nil {
		return nil, err
	}
	last := pieces[len(pieces)-1]
	last.after = n.appendTo(last.after)
	return pieces, nil
}

func (w *walker) writeTree(ctx context.Context, t tree, root node, out io.Writer) error {
	pieces, err := w.cut(t, root, nil, nil)
	if err != nil {
		return err
	}
	var sorted *spill
	if len(pieces) > 1 {
		scanned := func(count int64) { w.progress.scanned.Add(count) }
		if sorted, err = sortRecords(ctx, t, &root, pieces, w.dir, w.limits, scanned); err != nil {
			return err
		}
		defer sorted.file.Close()
	}

	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	begun, written := 0, 0
	defer func() {
		cancel()
		running.Wait()
		for ; written < begun; written++ {
			<-w.readers
		}
	}()
	begin := func() {
		running.Add(1)
		go func(p *piece, position int) {
			defer running.Done()
			defer close(p.parts)
			p.err = w.readPiece(ctx, t, p, sorted, position)
		}(pieces[begun], begun)
		begun++
	}
	for ; written < len(pieces); written++ {
		// Only a tree that has no reader waits for one, so no two wait for each other.
		if begun == written {
			select {
			case w.readers <- struct{}{}:
				begin()
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		for isFree := true; isFree && begun < len(pieces); {
			select {
			case w.readers <- struct{}{}:
				begin()
			default:
				isFree = false
			}
		}
		if err := pieces[written].writeTo(out); err != nil {
			return err
		}
		w.progress.keys.Add(pieces[written].root.size)
		<-w.readers
	}
	return nil
}

func (p *piece) writeTo(out io.Writer) error {
	for part := range p.parts {
		if _, err := out.Write(part); err != nil {
			return err
		}
	}
	if p.err != nil || len(p.after) == 0 {
		return p.err
	}
	_, err := out.Write(p.after)
	return err
}

func (w *walker) readPiece(ctx context.Context, t tree, p *piece, sorted *spill, position int) (err error) {
	if sorted != nil {
		if t.cache, err = sorted.load(position); err != nil {
			return err
		}
	}
	reader := pieceReader{ctx: ctx, tree: t, parts: p.parts, partBytes: w.limits.partBytes}
	if err := reader.read(&p.root); err != nil || len(reader.part) == 0 {
		return err
	}
	return reader.handOn()
}

type pieceReader struct {
	ctx       context.Context
	tree      tree
	parts     chan<- []byte
	partBytes int
	part      []byte
}

func (r *pieceReader) read(n *node) error {
	for side := 0; n.height > 0 && side < 2; side++ {
		var child node
		if err := r.tree.load(&child, n.children[side], n); err != nil {
			return err
		}
		if err := r.read(&child); err != nil {
			return err
		}
	}
	if r.part == nil {
		r.part = make([]byte, 0, r.partBytes+r.partBytes/16)
	}
	if r.part = n.appendTo(r.part); len(r.part) >= r.partBytes {
		return r.handOn()
	}
	return nil
}

func (r *pieceReader) handOn() error {
	select {
	case r.parts <- r.part:
		r.part = nil
	case <-r.ctx.Done():
	}
	return r.ctx.Err()
}
