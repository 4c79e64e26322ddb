package memiavl_test

import (
	"fmt"
	"os"

	"memiavl/bindings/go/memiavl"
)

func Example() {
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	db := must(memiavl.Open(dir, memiavl.Options{CreateIfMissing: true}))
	defer db.Close()

	block := must(db.Fork())
	defer block.Close()
	check(block.AddStore("bank"))
	var writes memiavl.Batch
	writes.Set("bank", []byte("alice"), []byte("100"))
	writes.Set("bank", []byte("bob"), []byte("70"))
	check(block.Write(&writes))
	fmt.Println("version", must(db.Commit(block)).Version)

	view := must(db.View())
	defer view.Close()
	balances := must(view.Iterator("bank", memiavl.Range{}))
	defer balances.Close()
	for balances.Next() {
		fmt.Printf("%s has %s\n", balances.Key(), balances.Value())
	}
	check(balances.Err())
	// Output:
	// version 1
	// alice has 100
	// bob has 70
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
