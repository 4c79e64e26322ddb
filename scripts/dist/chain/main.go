// A small stand-in for a chain: it commits one block to a new database and prints the app hash.
// test.sh builds it outside the checkout, in a module that it makes as a user would.
package main

import (
	"fmt"
	"os"

	"memiavl/bindings/go/memiavl"
)

// checks are added by the files that a build tag selects.
var checks []func(*memiavl.DB) error

func main() {
	db := must(memiavl.Open(os.Args[1], memiavl.Options{CreateIfMissing: true}))
	block := must(db.Fork())
	check(block.AddStore("bank"))
	var writes memiavl.Batch
	for account := 0; account < 10_000; account++ {
		writes.Set("bank", fmt.Appendf(nil, "account %d", account), []byte("100"))
	}
	check(block.Write(&writes))
	fmt.Println(must(db.Commit(block)).AppHash)
	check(db.Snapshot(memiavl.SnapshotFull))
	for _, run := range checks {
		check(run(db))
	}
	check(db.Close())
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
