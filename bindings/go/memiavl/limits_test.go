package memiavl_test

import (
	"bytes"
	"math"
	"os"
	"strings"
	"syscall"
	"testing"

	"memiavl/bindings/go/memiavl"
)

// zeros returns bytes that take no memory until they are written.
func zeros(t *testing.T, count int) []byte {
	mapped := must(syscall.Mmap(-1, 0, count, syscall.PROT_READ, syscall.MAP_ANON|syscall.MAP_PRIVATE))
	t.Cleanup(func() { check(syscall.Munmap(mapped)) })
	return mapped
}

func set(fork *memiavl.Fork, store string, key, value []byte) error {
	var writes memiavl.Batch
	writes.Set(store, key, value)
	return fork.Write(&writes)
}

func TestLongestKeyAndStoreNameAreTakenAndNoLongerOnes(t *testing.T) {
	db, _ := open(t, "")
	block, name, long := must(db.Fork()), strings.Repeat("n", 255), zeros(t, 1<<17)
	defer block.Close()
	is(t, block.AddStore(name+"n"), memiavl.ErrInvalid)
	check(block.AddStore(name))
	is(t, set(block, name, long, nil), memiavl.ErrInvalid)
	check(set(block, name, long[1:], []byte("value")))
	keys, _ := drain(must(block.Iterator(name, memiavl.Range{})))
	equal(t, keys, [][]byte{long[1:]})
}

func TestNoLengthIsCutTo32Bits(t *testing.T) {
	db, _ := open(t, "")
	block, long := must(db.Fork()), zeros(t, 1<<32+1)
	defer block.Close()
	for _, count := range []int{math.MaxInt32 + 1, 1<<32 + 1} {
		is(t, set(block, "bank", key(0), long[:count]), memiavl.ErrInvalid)
		is(t, set(block, "bank", long[:count], nil), memiavl.ErrInvalid)
	}
	keys, _ := drain(must(block.Iterator("bank", memiavl.Range{})))
	equal(t, len(keys), 0)
}

func TestLongestValueCrossesBothWays(t *testing.T) {
	if _, set := os.LookupEnv("MEMIAVL_TORTURE"); !set {
		t.Skip("it takes gigabytes; set MEMIAVL_TORTURE=1")
	}
	db, _ := open(t, "")
	block, long := must(db.Fork()), zeros(t, math.MaxInt32)
	defer block.Close()
	check(set(block, "bank", key(0), long))
	equal(t, bytes.Equal(must(block.Get("bank", key(0))), long), true)
}

func TestLastVersionIsCommittedAndNoLaterOne(t *testing.T) {
	db := must(memiavl.Open(t.TempDir(), memiavl.Options{CreateIfMissing: true}))
	defer db.Close()
	check(db.SetInitialVersion(math.MaxUint32))
	equal(t, must(db.Commit(must(db.Fork()))).Version, math.MaxUint32)
	equal(t, must(db.EarliestVersion()), math.MaxUint32)
	_, err := db.Commit(must(db.Fork()))
	equal(t, err != nil && strings.Contains(err.Error(), "the limit is 4294967295"), true)
}
