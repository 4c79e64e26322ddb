package stock

import "bytes"

// changedNodes returns the node stream that leads from one version of a store to the next.
func changedNodes(source Source, before, after storeInfo) ([]byte, error) {
	if after.root == emptyRoot {
		return nil, nil
	}
	d := differ{tree: newTree(source, after.name), keptThrough: before.keptThrough()}
	// iavl v1 stores the nodes of a version side by side.
	var data []byte
	err := d.scanVersions(after.version, after.version, func(_ nodeID, key, value []byte) bool {
		data = appendRecord(data, key, value)
		return true
	})
	d.cache = indexRecords(data)
	if err == nil {
		err = d.root(&d.top, after)
	}
	if err == nil {
		err = d.add(&d.top, nil)
	}
	return d.stream, err
}

// keptThrough is the last version whose nodes the next tree can only have from this one.
func (s storeInfo) keptThrough() int64 {
	if s.root == emptyRoot {
		return 0
	}
	return s.version
}

type differ struct {
	tree
	top node
	// Nodes up to this version are in the tree before.
	keptThrough int64
	stream      []byte
	lastKey     []byte
}

// isKept may be false for a legacy node that is kept, since only its record has its version.
func (d *differ) isKept(id nodeID, parent *node) bool {
	if id.isLegacy() {
		// A root may be iavl v1's copy of a legacy node, with children as new as itself.
		return d.keptThrough > 0 && !parent.isLegacy && parent != &d.top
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
			return d.faultNear(n, damagedNode)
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
			if err := d.load(&children[side], n.children[side], n); err != nil {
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
