package main

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math/bits"
	"slices"
	"time"

	"github.com/cosmos/iavl"
	"github.com/cosmos/iavl/db"
)

// The Cosmos SDK's default.
const nodeCacheSize = 781_250

// runIAVL commits version 1 and then each block through cosmos/iavl on MemDB,
// without the fast index, which would only slow its commits.
func runIAVL(w *workload) (result, error) {
	trees := map[string]*iavl.MutableTree{}
	for _, name := range w.Stores {
		trees[name] = iavl.NewMutableTree(db.NewMemDB(), nodeCacheSize, true, iavl.NewNopLogger())
	}
	var changes int
	var elapsed time.Duration
	for version := 1; version <= w.Versions; version++ {
		block, err := w.block(version)
		if err != nil {
			return result{}, err
		}
		started := time.Now()
		if err := commit(trees, block); err != nil {
			return result{}, err
		}
		if version > 1 {
			elapsed += time.Since(started)
			changes += len(block)
		}
	}
	var stores [][]byte
	for _, name := range slices.Sorted(slices.Values(w.Stores)) {
		root := sha256.Sum256(trees[name].Hash())
		item := append(binary.AppendUvarint(nil, uint64(len(name))), name...)
		stores = append(stores, append(append(item, sha256.Size), root[:]...))
	}
	return result{
		appHash: hex.EncodeToString(merkleRoot(stores)),
		figures: map[string]float64{rateFigure: float64(changes) / elapsed.Seconds()},
	}, nil
}

func commit(trees map[string]*iavl.MutableTree, block []change) (err error) {
	for _, next := range block {
		if next.remove {
			_, _, err = trees[next.store].Remove(next.key)
		} else {
			_, err = trees[next.store].Set(next.key, next.value)
		}
		if err != nil {
			return err
		}
	}
	for _, tree := range trees {
		if _, _, err := tree.SaveVersion(); err != nil {
			return err
		}
	}
	return nil
}

// merkleRoot combines one or more items as RFC 6962 does.
func merkleRoot(items [][]byte) []byte {
	message := append([]byte{0}, items[0]...)
	if len(items) > 1 {
		split := 1 << (bits.Len(uint(len(items)-1)) - 1)
		message = slices.Concat([]byte{1}, merkleRoot(items[:split]), merkleRoot(items[split:]))
	}
	hash := sha256.Sum256(message)
	return hash[:]
}
