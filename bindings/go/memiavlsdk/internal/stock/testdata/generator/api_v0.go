package main

import "github.com/cosmos/iavl"

func newTree(db database, prefix []byte) *iavl.MutableTree {
	return must(iavl.NewMutableTree(withPrefix(db, prefix), 1000, false))
}

func rootOf(tree *iavl.MutableTree) []byte { return must(tree.Hash()) }

// The SDKs of that time ask for no hash before the commit.
func finalizeBlock(*iavl.MutableTree) {}

func prune(tree *iavl.MutableTree, last, keepEvery int64) {
	for version := int64(1); version <= last; version++ {
		if tree.VersionExists(version) && (keepEvery == 0 || version%keepEvery != 0) {
			check(tree.DeleteVersion(version))
		}
	}
}
