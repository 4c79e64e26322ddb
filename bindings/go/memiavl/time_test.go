//go:build cgo

package memiavl_test

import (
	"crypto/sha256"
	"testing"
	"time"

	"memiavl/bindings/go/memiavl"
)

func TestEachVersionKeepsItsTime(t *testing.T) {
	db, dir := open(t, "")
	times := []time.Time{
		time.Date(2026, 3, 4, 5, 6, 7, 8, time.FixedZone("east", 7200)),
		{},
		time.Unix(0, 0),
		time.Unix(0, -1),
		time.Time{}.Add(1),
		time.Date(9999, 12, 31, 23, 59, 59, 999999999, time.UTC),
	}
	for _, given := range times {
		block := fill(must(db.Fork()), 1, []byte("1"))
		check(block.SetTime(time.Unix(1, 0)))
		check(block.SetTime(given))
		must(db.Commit(block))
		is(t, block.SetTime(given), memiavl.ErrClosed)
	}
	check(db.Close())

	db = must(memiavl.Open(dir, memiavl.Options{}))
	defer db.Close()
	for index, given := range times {
		view := must(db.ViewAt(uint32(index + 2)))
		equal(t, must(view.Time()), given.UTC())
		check(view.Close())
		is(t, errorOf(view.Time()), memiavl.ErrClosed)
	}
}

func TestImportedVersionKeepsItsTime(t *testing.T) {
	dir, given := t.TempDir(), time.Unix(1_700_000_000, 5).UTC()
	begun := must(memiavl.BeginStoreImport(dir, 7, ""))
	check(begun.SetTime(given))
	check(begun.Finish(sha256.Sum256(nil)))
	is(t, begun.SetTime(given), memiavl.ErrClosed)

	db := must(memiavl.Open(dir, memiavl.Options{}))
	defer db.Close()
	view := must(db.View())
	defer view.Close()
	equal(t, must(view.Time()), given)
}
