//go:build go1.24

package memiavl_test

import "testing"

func TestGetOfAnAbsentKeyAllocatesNothing(t *testing.T) {
	db, _ := open(t, "")
	view, fork, absent := must(db.View()), must(db.Fork()), key(0)
	equal(t, testing.AllocsPerRun(100, func() { must(view.Get("bank", absent)) }), 0)
	equal(t, testing.AllocsPerRun(100, func() { must(fork.Get("bank", absent)) }), 0)
}
