// Command generator runs a small chain on one release of iavl, as the stock store would.
// generate.sh builds it once for each release, with the file for that release's API.
//
//	generator DIR STEP...
//
// DIR holds application.db, and in heights.json what iavl gave at each commit. The steps are:
//
//	start=H       begins a new chain at this height
//	grow=H        commits blocks up to this height
//	add=STORE     adds a store, which the next block fills
//	rewrite=STORE makes the next block write every key of the store again
//	prune=H       deletes the versions up to this one
//	keep-every=N  makes prune spare every Nth version, which only iavl v0 can
//	save=FILE     writes the records and the heights to a file, and notes which heights iavl still reads
package main

import (
	"compress/gzip"
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	dir := os.Args[1]
	c, heightsFile := &chain{db: openDatabase(dir)}, filepath.Join(dir, "heights.json")
	if text, err := os.ReadFile(heightsFile); err == nil {
		check(json.Unmarshal(text, &c.heights))
	}
	// iavl cannot load every database that it has written.
	if len(c.heights) > 0 && !strings.HasPrefix(os.Args[2], "save=") {
		c.load()
	}
	var keepEvery int64
	for _, step := range os.Args[2:] {
		name, argument, _ := strings.Cut(step, "=")
		number, _ := strconv.ParseInt(argument, 10, 64)
		switch name {
		case "start":
			c.start(number)
		case "grow":
			for c.next <= number {
				c.commitBlock()
			}
		case "add":
			c.add(argument)
		case "rewrite":
			c.rewrite(argument)
		case "keep-every":
			keepEvery = number
		case "prune":
			for _, tree := range c.trees {
				prune(tree, number, keepEvery)
			}
		case "save":
			c.save(argument)
		default:
			panic("unknown step " + step)
		}
	}
	check(os.WriteFile(heightsFile, must(json.Marshal(c.heights)), 0o666))
	check(c.db.Close())
}

func (c *chain) save(path string) {
	var saved struct {
		Records [][2][]byte
		Heights []height
	}
	records := must(c.db.Iterator(nil, nil))
	for ; records.Valid(); records.Next() {
		saved.Records = append(saved.Records, [2][]byte{append([]byte{}, records.Key()...), append([]byte{}, records.Value()...)})
	}
	check(records.Close())
	for _, height := range c.heights {
		height.IsReadable = c.isReadable(height)
		saved.Heights = append(saved.Heights, height)
	}
	file := must(os.Create(path))
	zipped := must(gzip.NewWriterLevel(file, gzip.BestCompression))
	check(json.NewEncoder(zipped).Encode(saved))
	check(zipped.Close())
	check(file.Close())
}
