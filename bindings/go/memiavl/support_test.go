package memiavl_test

import (
	"errors"
	"fmt"
	"reflect"
	"testing"

	"memiavl/bindings/go/memiavl"
)

// open returns a database whose version 1 has an empty store, "bank".
func open(t *testing.T, config string) (*memiavl.DB, string) {
	dir := t.TempDir()
	db := must(memiavl.Open(dir, memiavl.Options{CreateIfMissing: true, Settings: config}))
	t.Cleanup(func() { check(db.Close()) })
	block := must(db.Fork())
	check(block.AddStore("bank"))
	must(db.Commit(block))
	return db, dir
}

func key(index int) []byte { return fmt.Appendf(nil, "key %05d", index) }

// fill sets the first count keys to one value.
func fill(fork *memiavl.Fork, count int, value []byte) *memiavl.Fork {
	var writes memiavl.Batch
	for index := 0; index < count; index++ {
		writes.Set("bank", key(index), value)
	}
	check(fork.Write(&writes))
	return fork
}

func commit(db *memiavl.DB, count int, value string) memiavl.Commit {
	return must(db.Commit(fill(must(db.Fork()), count, []byte(value))))
}

func drain(pairs *memiavl.Iterator) (keys, values [][]byte) {
	defer pairs.Close()
	for pairs.Next() {
		keys, values = append(keys, pairs.Key()), append(values, pairs.Value())
	}
	check(pairs.Err())
	return keys, values
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %.500s, want %.500s", fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

func is(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func errorOf[T any](_ T, err error) error { return err }
