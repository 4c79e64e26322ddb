package stock

import (
	"encoding/binary"
	"slices"
)

// The nodes of a version that are searched for a root. A hole may need that at each of its heights.
const searchedForRoot = 1000

// root loads the root of a store that is not empty. The commit info decides which node that is,
// because some releases of iavl record another.
func (t tree) root(n *node, store storeInfo) error {
	id, err := t.rootID(store.version)
	if err != nil {
		return err
	}
	recorded := t.loadRoot(n, id, store)
	if faultIn(recorded) == nil {
		return recorded
	}
	// iavl v1 saves an unchanged legacy root again, under the version that made the node. There it may
	// hide the root of that version, or replace another such copy.
	if err := t.loadRoot(n, nodeID{hash: store.root[:]}, store); faultIn(err) == nil {
		return err
	}
	if id.isLegacy() || id.version == store.version {
		return recorded
	}
	// If removals leave just an old subtree, iavl 1.0 refers to the root of that subtree's version.
	isFound, searched := false, 0
	err = t.scanVersions(id.version, id.version, func(id nodeID, _, record []byte) bool {
		isFound = n.decode(id, slices.Clone(record)) && n.claimedHash() == store.root
		searched++
		return !isFound && searched < searchedForRoot
	})
	if err != nil || isFound {
		return err
	}
	return recorded
}

func (t tree) loadRoot(n *node, id nodeID, store storeInfo) error {
	switch err := t.load(n, id, nil); {
	case err != nil || n.claimedHash() == store.root:
		return err
	case n.earlyHash() == store.root:
		return &fault{kind: earlyHash, store: t.store}
	}
	return &fault{kind: wrongRoot, store: t.store}
}

func (t tree) rootID(version int64) (nodeID, error) {
	id := nodeID{version: version, nonce: rootNonce}
	record, err := t.get(t.keyOf(id))
	if err == nil && len(record) == 0 {
		record, err = t.get(append(t.prefix, legacyRootKey(version)...))
		if err == nil && len(record) == 0 {
			err = &fault{kind: noRoot, store: t.store}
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

// scanLegacyRoots visits the versions from first to last that have a legacy root.
func (t tree) scanLegacyRoots(first, last int64, visit func(version int64) bool) error {
	return t.scan(legacyRootKey(first), legacyRootKey(last+1), func(key, _ []byte) bool {
		return len(key) != len(legacyRootKey(0)) || visit(int64(binary.BigEndian.Uint64(key[1:])))
	})
}

// nextRoot returns the first version from first to last that has the record of a root, or else last+1.
func (t tree) nextRoot(first, last int64) (next int64, err error) {
	next = last + 1
	err = t.scanLegacyRoots(first, last, func(version int64) bool {
		next = version
		return false
	})
	if err != nil || next == first {
		return next, err
	}
	err = t.scanVersions(first, next-1, func(id nodeID, _, _ []byte) bool {
		if id.nonce == rootNonce {
			next = id.version
		}
		return id.nonce != rootNonce
	})
	return next, err
}

// hasRootBefore reports whether pruning has left a root of a version before this one.
func (t tree) hasRootBefore(store storeInfo) (has bool, err error) {
	err = t.scanLegacyRoots(1, store.version-1, func(int64) bool {
		has = true
		return false
	})
	if err != nil || has {
		return has, err
	}
	before := nodeID{version: store.version - 1, nonce: rootNonce}
	record, err := t.get(t.keyOf(before))
	if err != nil || len(record) == 0 {
		return false, err
	}
	// A root stays as a node of the next tree if it is a leaf, or if nothing has changed.
	var root node
	if root.decode(before, record) && (root.height == 0 || root.claimedHash() == store.root) {
		return false, nil
	}
	return true, nil
}
