package branch

import "bytes"

// An inner node has at least maxItems/2 children, so no memory holds a higher tree.
const maxHeight = 12

// cursor walks a range of the writes as they were when it was opened, deletions included.
type cursor[V any] struct {
	item[V]
	root, leaf *node[V]
	// Nil unless the cursor holds its nodes as they are.
	era *era
	// The bound that lies ahead.
	limit []byte
	// The child that was taken at each inner node.
	path    [maxHeight]int8
	at      int8
	step    int8
	isValid bool
}

// open needs the store's lock.
func (c *cursor[V]) open(writes *sortedWrites[V], start, end []byte, reverse bool) {
	from := start
	if c.limit, c.step = end, 1; reverse {
		from, c.limit, c.step = end, start, -1
	}
	c.root = writes.root
	if from == nil {
		c.descend(c.root, 0)
	} else {
		c.seek(from)
	}
	if c.load(); c.isValid {
		c.era = writes.era
		c.era.cursors.Add(1)
	}
}

func (c *cursor[V]) seek(from []byte) {
	n := c.root
	for depth := 0; n.children != nil; depth++ {
		c.path[depth] = int8(n.childFor(from))
		n = n.children[c.path[depth]]
	}
	at, _ := search(n.items, from)
	// The end is not part of a range.
	if c.leaf, c.at = n, int8(at); c.step < 0 {
		c.at--
	}
}

// descend goes to the item under n that comes first in the cursor's direction.
func (c *cursor[V]) descend(n *node[V], depth int) {
	for ; ; depth++ {
		if c.at = 0; c.step < 0 {
			c.at = int8(len(n.items) - 1)
		}
		if n.children == nil {
			c.leaf = n
			return
		}
		c.path[depth], n = c.at, n.children[c.at]
	}
}

// nextLeaf reports whether there is one under n.
func (c *cursor[V]) nextLeaf(n *node[V], depth int) bool {
	if n.children == nil {
		return false
	}
	if c.nextLeaf(n.children[c.path[depth]], depth+1) {
		return true
	}
	next := c.path[depth] + c.step
	if next < 0 || int(next) == len(n.children) {
		return false
	}
	c.path[depth] = next
	c.descend(n.children[next], depth+1)
	return true
}

func (c *cursor[V]) load() {
	c.isValid = c.at >= 0 && int(c.at) < len(c.leaf.items) || c.nextLeaf(c.root, 0)
	if c.isValid {
		c.item = c.leaf.items[c.at]
		c.isValid = c.limit == nil || (bytes.Compare(c.key, c.limit) < 0) == (c.step > 0)
	}
}

func (c *cursor[V]) next() {
	if c.era == nil {
		c.isValid = false
		return
	}
	c.at += c.step
	if c.load(); !c.isValid {
		c.close()
	}
}

// close leaves the cursor on its item, which is then its last.
func (c *cursor[V]) close() {
	if c.era != nil {
		c.era.cursors.Add(-1)
		c.era = nil
	}
}
