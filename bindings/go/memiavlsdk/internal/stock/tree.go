package stock

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

var errMissing = errors.New("missing")

// tree reads the nodes of one store.
type tree struct {
	source Source
	prefix []byte
	// Records that need no read of the source. It may be nil.
	cache *records
}

func newTree(source Source, store string) tree {
	return tree{source: source, prefix: slices.Clip([]byte("s/k:" + store + "/"))}
}

func (t tree) keyOf(id nodeID) []byte { return id.appendKey(t.prefix) }

// scan is [Source.Scan], with keys that lack the store's prefix.
func (t tree) scan(start, end []byte, visit func(key, value []byte) bool) error {
	return t.source.Scan(append(t.prefix, start...), append(t.prefix, end...), func(key, value []byte) bool {
		return visit(key[len(t.prefix):], value)
	})
}

func (t tree) record(id nodeID) ([]byte, error) {
	if record := t.cache.find(id); record != nil {
		return record, nil
	}
	record, err := t.source.Get(t.keyOf(id))
	if len(record) == 0 && err == nil && !id.isLegacy() && id.nonce == rootNonce {
		return t.record(nodeID{version: id.version})
	}
	return record, err
}

// load also makes sure that a walk ends: a node is lower than its parent.
func (t tree) load(n *node, id nodeID, parentHeight int64) error {
	record, err := t.record(id)
	switch {
	case err != nil:
		return fmt.Errorf("cannot read the source: %w", err)
	case len(record) == 0:
		return fmt.Errorf("the node with the key %x is %w", t.keyOf(id), errMissing)
	case !n.decode(id, record) || n.height >= parentHeight:
		return fmt.Errorf("the node with the key %x is damaged", t.keyOf(id))
	}
	return nil
}

// root loads the root of a store that is not empty.
func (t tree) root(n *node, store storeInfo) error {
	const aboveAll = 1 << 8
	id, err := t.rootID(store.version)
	if err == nil {
		err = t.load(n, id, aboveAll)
	}
	// iavl v1 gives all legacy roots of one version the same key, so one may have replaced another.
	if err == nil && !id.isLegacy() && id.nonce == 0 && !bytes.Equal(n.hash, store.root[:]) {
		var legacy node
		if t.load(&legacy, nodeID{hash: store.root[:]}, aboveAll) == nil {
			*n = legacy
		}
	}
	return err
}

func (t tree) rootID(version int64) (nodeID, error) {
	id := nodeID{version: version, nonce: rootNonce}
	record, err := t.source.Get(t.keyOf(id))
	if err == nil && len(record) == 0 {
		record, err = t.source.Get(append(t.prefix, legacyRootKey(version)...))
		if err == nil && len(record) == 0 {
			err = fmt.Errorf("its root is %w", errMissing)
		}
		return nodeID{hash: record}, err
	}
	// A version without changes refers to an earlier root, at first without the nonce.
	if len(record) == nodeKeyLen-4 {
		record = binary.BigEndian.AppendUint32(slices.Clip(record), rootNonce)
	}
	if earlier, isReference := parseNodeKey(record); isReference && !earlier.isLegacy() {
		return earlier, err
	}
	return id, err
}

func legacyRootKey(version int64) []byte {
	return binary.BigEndian.AppendUint64([]byte{legacyRootPrefix}, uint64(version))
}
