package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand"
	"slices"

	"github.com/cosmos/iavl"
)

// height is what iavl gave when it committed a block.
type height struct {
	Height int64
	Roots  map[string][]byte
	Pairs  map[string]map[string]string
	// Whether iavl can still export each store, and gets the same root from an import of that.
	IsReadable bool
}

type chain struct {
	db      database
	trees   map[string]*iavl.MutableTree
	heights []height
	next    int64
}

func prefixOf(store string) []byte { return []byte("s/k:" + store + "/") }

func (c *chain) load() {
	last := c.heights[len(c.heights)-1]
	c.trees, c.next = map[string]*iavl.MutableTree{}, last.Height+1
	for name := range last.Roots {
		c.trees[name] = newTree(c.db, prefixOf(name))
		must(c.trees[name].LoadVersion(last.Height))
	}
}

func (c *chain) start(first int64) {
	c.trees, c.next = map[string]*iavl.MutableTree{}, first
	for name, keys := range map[string]int{"bank": 12, "empty": 0, "gov": 5, "idle": 5, "shrinking": 7, "single": 1} {
		c.addWith(name, keys)
	}
}

func (c *chain) add(name string) { c.addWith(name, 6) }

func (c *chain) addWith(name string, keys int) {
	c.trees[name] = newTree(c.db, prefixOf(name))
	must(c.trees[name].LoadVersion(0))
	if c.next > 1 {
		c.trees[name].SetInitialVersion(uint64(c.next))
	}
	for key := range keys {
		c.set(name, key)
	}
}

func keyOf(number int) []byte { return fmt.Appendf(nil, "%02d", number) }

func (c *chain) set(store string, key int) {
	must(c.trees[store].Set(keyOf(key), fmt.Append(nil, c.next)))
}

func (c *chain) remove(store string, key int) {
	_, _, err := c.trees[store].Remove(keyOf(key))
	check(err)
}

func (c *chain) rewrite(store string) {
	for _, key := range slices.Sorted(maps.Keys(pairsOf(c.trees[store]))) {
		must(c.trees[store].Set([]byte(key), fmt.Append(nil, c.next)))
	}
}

func pairsOf(tree *iavl.MutableTree) map[string]string {
	pairs := map[string]string{}
	must(tree.Iterate(func(key, value []byte) bool {
		pairs[string(key)] = string(value)
		return false
	}))
	return pairs
}

// write leaves most stores unchanged in most blocks, since the releases differ in how they save those.
func (c *chain) write(store string) {
	random := rand.New(rand.NewSource(c.next))
	switch block := len(c.heights) + 1; {
	case store == "bank":
		c.set(store, random.Intn(16))
		c.remove(store, random.Intn(16))
		c.set(store, random.Intn(16))
	case store == "gov" && block%5 == 0, store == "added" && block%2 == 0:
		c.set(store, block%4)
	case store == "shrinking" && block%2 == 0 && block <= 12:
		// From the right, so that an old subtree becomes the root.
		c.remove(store, 7-block/2)
	case store == "single" && block%9 == 2:
		c.set(store, block)
		c.remove(store, 0)
	}
}

func (c *chain) commitBlock() {
	committed := height{Height: c.next, Roots: map[string][]byte{}, Pairs: map[string]map[string]string{}}
	info := appendNumber(nil, 1, c.next)
	for _, name := range slices.Sorted(maps.Keys(c.trees)) {
		c.write(name)
		finalizeBlock(c.trees[name])
		root, version, err := c.trees[name].SaveVersion()
		check(err)
		committed.Roots[name], committed.Pairs[name] = root, pairsOf(c.trees[name])
		id := appendBytes(appendNumber(nil, 1, version), 2, root)
		info = appendBytes(info, 2, appendBytes(appendBytes(nil, 1, []byte(name)), 2, id))
	}
	check(c.db.Set(fmt.Append(nil, "s/", c.next), info))
	check(c.db.Set([]byte("s/latest"), appendNumber(nil, 1, c.next)))
	c.heights, c.next = append(c.heights, committed), c.next+1
}

// These two write the fields of a protobuf message, which spares each release a build of the SDK.
func appendNumber(message []byte, field byte, number int64) []byte {
	return binary.AppendUvarint(append(message, field<<3), uint64(number))
}

func appendBytes(message []byte, field byte, content []byte) []byte {
	return append(binary.AppendUvarint(append(message, field<<3|2), uint64(len(content))), content...)
}

func (c *chain) isReadable(at height) bool {
	for name, root := range at.Roots {
		tree, err := newTree(c.db, prefixOf(name)).GetImmutable(at.Height)
		if err != nil || !bytes.Equal(rootOfCopy(tree, at.Height), root) {
			return false
		}
	}
	return true
}

// rootOfCopy hashes a tree anew, as a state sync does. It gives nil if that fails.
func rootOfCopy(tree *iavl.ImmutableTree, version int64) []byte {
	copied := newTree(newMemoryDatabase(), []byte("copy"))
	exporter, importer := must(tree.Export()), must(copied.Import(version))
	defer exporter.Close()
	defer importer.Close()
	for node, err := exporter.Next(); err == nil; node, err = exporter.Next() {
		if importer.Add(node) != nil {
			return nil
		}
	}
	if importer.Commit() != nil {
		return nil
	}
	return rootOf(copied)
}
