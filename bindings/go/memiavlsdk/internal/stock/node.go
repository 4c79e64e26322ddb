package stock

import (
	"encoding/binary"
	"math"
)

// The first byte of a key within a store's prefix.
const (
	nodePrefix       = 's' // then a version and a nonce, since iavl v1
	legacyNodePrefix = 'n' // then a hash, before that
	legacyRootPrefix = 'r' // then a version
)

const (
	hashLen    = 32
	nodeKeyLen = 1 + 8 + 4
	// Each version's root has this nonce, or 0 once that version is pruned.
	rootNonce = 1
)

// nodeID names a legacy node by its hash, and any other by its version and nonce.
type nodeID struct {
	hash    []byte
	version int64
	nonce   uint32
}

func (id nodeID) isLegacy() bool { return id.hash != nil }

func (id nodeID) appendKey(key []byte) []byte {
	if id.isLegacy() {
		return append(append(key, legacyNodePrefix), id.hash...)
	}
	key = binary.BigEndian.AppendUint64(append(key, nodePrefix), uint64(id.version))
	return binary.BigEndian.AppendUint32(key, id.nonce)
}

// parseNodeKey undoes appendKey.
func parseNodeKey(key []byte) (id nodeID, ok bool) {
	switch {
	case len(key) == 1+hashLen && key[0] == legacyNodePrefix:
		return nodeID{hash: key[1:]}, true
	case len(key) == nodeKeyLen && key[0] == nodePrefix:
		return nodeID{version: int64(binary.BigEndian.Uint64(key[1:])), nonce: binary.BigEndian.Uint32(key[9:])}, true
	}
	return id, false
}

// node points into the record that it was decoded from.
type node struct {
	height, size, version int64
	key, value            []byte
	// Nil for a leaf of iavl v1.
	hash     []byte
	children [2]nodeID
	isLegacy bool
}

func (n *node) decode(id nodeID, record []byte) (ok bool) {
	in := fields{rest: record}
	*n = node{height: in.number(), size: in.number(), version: id.version, hash: id.hash, isLegacy: id.isLegacy()}
	if id.isLegacy() {
		n.version = in.number()
	}
	n.key = in.bytes()
	switch {
	case n.height == 0:
		n.value = in.bytes()
	case id.isLegacy():
		n.children = [2]nodeID{in.child(true), in.child(true)}
	default:
		n.hash = in.bytes()
		legacySides := in.number()
		n.children = [2]nodeID{in.child(legacySides&1 != 0), in.child(legacySides&2 != 0)}
	}
	return !in.failed && n.version > 0 && n.height >= 0 && n.height <= math.MaxInt8 && n.size > 0 && n.size <= math.MaxUint32 &&
		(n.height == 0) == (n.size == 1) && (n.height == 0 || len(n.hash) == hashLen)
}

type fields struct {
	rest   []byte
	failed bool
}

func (f *fields) number() int64 {
	number, length := binary.Varint(f.rest)
	f.rest, f.failed = f.rest[max(length, 0):], f.failed || length <= 0
	return number
}

func (f *fields) bytes() []byte {
	count, length := binary.Uvarint(f.rest)
	if length <= 0 || count > uint64(len(f.rest)-length) {
		f.failed = true
		return nil
	}
	field := f.rest[length:][:count]
	f.rest = f.rest[length+len(field):]
	return field
}

func (f *fields) child(isLegacy bool) nodeID {
	if isLegacy {
		return nodeID{hash: f.bytes()}
	}
	return nodeID{version: f.number(), nonce: uint32(f.number())}
}

// appendTo adds the node to a node stream, as docs/reference/formats.md describes it.
func (n *node) appendTo(stream []byte) []byte {
	stream = appendHead(stream, n.height+1, n.version, n.key)
	if n.height > 0 {
		return stream
	}
	return appendField(stream, n.value)
}

// appendKept adds a subtree of the version before, which has key among its size leaves.
func appendKept(stream []byte, size int64, key []byte) []byte {
	return appendHead(stream, 0, size, key)
}

func appendHead(stream []byte, kind, number int64, key []byte) []byte {
	stream = binary.AppendUvarint(binary.AppendUvarint(stream, uint64(kind)), uint64(number))
	return appendField(stream, key)
}
