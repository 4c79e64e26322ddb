package stock

import (
	"bytes"
	"fmt"
	"slices"
)

// tree reads the nodes of one store.
type tree struct {
	source Source
	store  string
	prefix []byte
	// Records that need no read of the source. It may be nil.
	cache *records
}

func newTree(source Source, store string) tree {
	return tree{source: source, store: store, prefix: slices.Clip([]byte("s/k:" + store + "/"))}
}

func (t tree) keyOf(id nodeID) []byte { return id.appendKey(t.prefix) }

func (t tree) get(key []byte) ([]byte, error) {
	record, err := t.source.Get(key)
	return record, failedRead(err)
}

// scan is [Source.Scan], with keys that lack the store's prefix.
func (t tree) scan(start, end []byte, visit func(key, value []byte) bool) error {
	if bytes.Compare(start, end) >= 0 {
		return nil
	}
	return failedRead(t.source.Scan(append(t.prefix, start...), append(t.prefix, end...), func(key, value []byte) bool {
		return visit(key[len(t.prefix):], value)
	}))
}

func failedRead(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot read the source, whose disk or files may be damaged: %w", err)
}

// scanVersions visits the records of iavl v1 from the version first to last.
func (t tree) scanVersions(first, last int64, visit func(id nodeID, key, value []byte) bool) error {
	return t.scan(nodeID{version: first}.appendKey(nil), nodeID{version: last + 1}.appendKey(nil), func(key, value []byte) bool {
		id, ok := parseNodeKey(key)
		return !ok || visit(id, key, value)
	})
}

func (t tree) record(id nodeID) ([]byte, error) {
	if record := t.cache.find(id); record != nil {
		return record, nil
	}
	record, err := t.get(t.keyOf(id))
	if len(record) == 0 && err == nil && !id.isLegacy() && id.nonce == rootNonce {
		return t.record(nodeID{version: id.version})
	}
	return record, err
}

// load takes nil as the parent of a root. It makes sure that a walk ends: a node is lower than its parent.
func (t tree) load(n *node, id nodeID, parent *node) error {
	record, err := t.record(id)
	if err != nil || (len(record) > 0 && n.decode(id, record) && (parent == nil || n.height < parent.height)) {
		return err
	}
	found := &fault{kind: damagedNode, store: t.store, record: t.keyOf(id)}
	if len(record) == 0 {
		found.kind = missingNode
	}
	if parent != nil {
		found.near = slices.Clone(parent.key)
	}
	return found
}

func (t tree) loadChildren(n *node) (left, right node, err error) {
	if err = t.load(&left, n.children[0], n); err == nil {
		err = t.load(&right, n.children[1], n)
	}
	return left, right, err
}

func (t tree) faultNear(n *node, kind faultKind) error {
	return &fault{kind: kind, store: t.store, near: slices.Clone(n.key)}
}
