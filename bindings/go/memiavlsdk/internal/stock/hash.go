package stock

import (
	"crypto/sha256"
	"encoding/binary"

	"memiavl/bindings/go/memiavl"
)

// The library checks every hash of an import. These serve to find a root, and to tell why one was refused.

// hashAs computes the node's hash, as if it had this version. A leaf ignores the children.
func (n *node) hashAs(version int64, left, right memiavl.Hash) memiavl.Hash {
	text := binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(nil, n.height), n.size), version)
	if n.height == 0 {
		value := sha256.Sum256(n.value)
		return sha256.Sum256(appendField(appendField(text, n.key), value[:]))
	}
	return sha256.Sum256(appendField(appendField(text, left[:]), right[:]))
}

func appendField(text, field []byte) []byte {
	return append(binary.AppendUvarint(text, uint64(len(field))), field...)
}

// claimedHash is what a branch has stored. That of a leaf is computed.
func (n *node) claimedHash() memiavl.Hash {
	if n.height == 0 {
		return n.hashAs(n.version, memiavl.Hash{}, memiavl.Hash{})
	}
	return memiavl.Hash(n.hash)
}

// earlyHash differs from claimedHash for a leaf, whose early hash iavl kept only in memory.
func (n *node) earlyHash() memiavl.Hash {
	if n.height == 0 {
		return n.hashAs(1, memiavl.Hash{}, memiavl.Hash{})
	}
	return n.claimedHash()
}

// isHashedEarly reports whether a branch has its hash because it, or a leaf below it, was taken for version 1.
func (n *node) isHashedEarly(left, right *node) bool {
	for _, version := range []int64{1, n.version} {
		for _, leftHash := range []memiavl.Hash{left.earlyHash(), left.claimedHash()} {
			for _, rightHash := range []memiavl.Hash{right.earlyHash(), right.claimedHash()} {
				if n.hashAs(version, leftHash, rightHash) == n.claimedHash() {
					return true
				}
			}
		}
	}
	return false
}
