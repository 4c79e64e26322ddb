package main

import (
	"cosmossdk.io/log"
	"github.com/cosmos/iavl"
)

func newTree(db database, prefix []byte) *iavl.MutableTree {
	return iavl.NewMutableTree(wrap(withPrefix(db, prefix)), 1000, false, log.NewNopLogger())
}

func rootOf(tree *iavl.MutableTree) []byte { return tree.Hash() }

// Since SDK 0.50, the hash is asked for before the commit.
func finalizeBlock(tree *iavl.MutableTree) { tree.WorkingHash() }

func prune(tree *iavl.MutableTree, last, _ int64) { check(tree.DeleteVersionsTo(last)) }
