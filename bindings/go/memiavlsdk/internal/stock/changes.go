package stock

import (
	"bytes"
	"errors"
)

// changedNodes returns the node stream that leads from one version of a store to the next.
func changedNodes(source Source, before, after storeInfo) ([]byte, error) {
	if after.root == emptyRoot {
		return nil, nil
	}
	d := differ{tree: newTree(source, after.name)}
	if before.root != emptyRoot {
		d.keptThrough = before.version
	}
	// iavl v1 stores the nodes of a version side by side.
	var data []byte
	start, end := nodeID{version: after.version}, nodeID{version: after.version + 1}
	err := d.scan(start.appendKey(nil), end.appendKey(nil), func(key, value []byte) bool {
		if len(key) == nodeKeyLen {
			data = appendRecord(data, key, value)
		}
		return true
	})
	d.cache = indexRecords(data)
	var root node
	if err == nil {
		err = d.root(&root, after)
	}
	if err == nil {
		err = d.add(&root, nil)
	}
	return d.stream, err
}

type differ struct {
	tree
	// Nodes up to this version are in the tree before.
	keptThrough int64
	stream      []byte
	lastKey     []byte
}

// isKept may be false for a legacy node that is kept, since only its record has its version.
func (d *differ) isKept(id nodeID, parent *node) bool {
	if id.isLegacy() {
		return d.keptThrough > 0 && !parent.isLegacy
	}
	return id.version <= d.keptThrough
}

// add appends the subtree at n. firstKey is nil at the left edge of the tree.
func (d *differ) add(n *node, firstKey []byte) error {
	if n.version <= d.keptThrough {
		d.stream = appendKept(d.stream, n.size, n.key)
		return nil
	}
	if n.height == 0 {
		// Otherwise a few damaged records could stand for billions of nodes.
		if d.lastKey != nil && bytes.Compare(d.lastKey, n.key) >= 0 {
			return errors.New("its keys are out of order")
		}
		d.stream, d.lastKey = n.appendTo(d.stream), n.key
		return nil
	}
	// A kept child lies somewhere else in the source. It is not read if its size and key are known.
	var children [2]node
	keys := [2][]byte{firstKey, n.key}
	isUnread := [2]bool{d.isKept(n.children[0], n), d.isKept(n.children[1], n)}
	isUnread[0] = isUnread[0] && !isUnread[1] && firstKey != nil
	for side := range children {
		if !isUnread[side] {
			if err := d.load(&children[side], n.children[side], n.height); err != nil {
				return err
			}
		}
	}
	for side := range children {
		if isUnread[side] {
			d.stream = appendKept(d.stream, n.size-children[1-side].size, keys[side])
		} else if err := d.add(&children[side], keys[side]); err != nil {
			return err
		}
	}
	d.stream = n.appendTo(d.stream)
	return nil
}
