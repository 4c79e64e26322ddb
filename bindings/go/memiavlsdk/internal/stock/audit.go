package stock

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"

	"memiavl/bindings/go/memiavl"
)

// audit looks for the first fault of a tree, in key order. It reads each node by key, which is slow.
type audit struct {
	tree
	// It leaves out the keys before from, and the nodes up to the version soundThrough.
	from         []byte
	soundThrough int64
	// It ends without a fault after so many branches.
	branches int64
}

func (a audit) run(ctx context.Context, store storeInfo) error {
	if store.root == emptyRoot {
		return nil
	}
	var root node
	if err := a.root(&root, store); err != nil {
		return err
	}
	return a.visit(ctx, &root, nil)
}

// visit takes the key that the branches above promise to be the subtree's first, or nil.
func (a *audit) visit(ctx context.Context, n *node, firstKey []byte) error {
	if n.height == 0 && firstKey != nil && !bytes.Equal(firstKey, n.key) {
		return a.faultNear(n, damagedNode)
	}
	if n.height == 0 || n.version <= a.soundThrough || a.branches == 0 {
		return nil
	}
	a.branches--
	left, right, err := a.loadChildren(n)
	switch {
	case err != nil:
		return err
	case n.hashAs(n.version, left.claimedHash(), right.claimedHash()) == n.claimedHash():
	case n.isHashedEarly(&left, &right):
		return a.faultNear(n, earlyHash)
	default:
		return a.faultNear(n, wrongHash)
	}
	if err = ctx.Err(); err == nil && bytes.Compare(a.from, n.key) <= 0 {
		err = a.visit(ctx, &left, firstKey)
	}
	if err != nil {
		return err
	}
	return a.visit(ctx, &right, n.key)
}

var errUnexplained = errors.New("the source shows no damage there")

// mayBeDamage is true for a limit too, which a damaged size or length breaks.
func mayBeDamage(refusal error) bool {
	return errors.Is(refusal, memiavl.ErrCorrupt) || errors.Is(refusal, memiavl.ErrInvalid)
}

// explain turns the library's refusal of a store's nodes into the fault that has caused it, if there is one.
func explain(ctx context.Context, refusal error, source Source, store storeInfo, soundThrough int64) error {
	if !mayBeDamage(refusal) {
		return refusal
	}
	whole := audit{tree: newTree(source, store.name), soundThrough: soundThrough, branches: math.MaxInt64}
	if err := whole.run(ctx, store); err != nil {
		return err
	}
	return fmt.Errorf("%w; %w", refusal, errUnexplained)
}
