package memiavl_test

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"memiavl/bindings/go/memiavl"
)

func exported(t *testing.T) (*memiavl.View, []byte) {
	db, _ := open(t, "")
	commit(db, 2000, "value")
	view, stream := must(db.View()), &bytes.Buffer{}
	check(view.Export(stream))
	return view, stream.Bytes()
}

func TestImportRebuildsAnExport(t *testing.T) {
	view, stream := exported(t)
	dir, hash := t.TempDir(), view.AppHash()
	options := memiavl.ImportOptions{Version: view.Version(), AppHash: &hash}
	imported := must(memiavl.Import(dir, iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(stream))), options))
	equal(t, imported, memiavl.Commit{Version: view.Version(), AppHash: hash})
	db := must(memiavl.Open(dir, memiavl.Options{}))
	defer db.Close()
	equal(t, must(must(db.View()).Prove("bank", key(9))), must(view.Prove("bank", key(9))))
}

func TestFailedImportSaysWhyAndLeavesNothing(t *testing.T) {
	view, stream := exported(t)
	dir, cut, unplugged := filepath.Join(t.TempDir(), "new"), stream[:len(stream)/2], errors.New("unplugged")
	options := memiavl.ImportOptions{Version: view.Version(), AppHash: &memiavl.Hash{}}
	for kind, in := range map[error]io.Reader{
		memiavl.ErrAppHashMismatch: bytes.NewReader(stream),
		memiavl.ErrCorrupt:         bytes.NewReader(cut),
		unplugged:                  io.MultiReader(bytes.NewReader(cut), iotest.ErrReader(unplugged)),
	} {
		is(t, errorOf(memiavl.Import(dir, in, options)), kind)
		equal(t, must(memiavl.Exists(dir)), false)
	}
}

func TestExportHasTheItemLimitOfItsDatabase(t *testing.T) {
	db, _ := open(t, "max-item-bytes = 1000")
	commit(db, 1, strings.Repeat("v", 900))
	check(must(db.View()).Export(io.Discard))
	commit(db, 1, strings.Repeat("v", 1000))
	err := must(must(db.ViewAt(3)).Clone()).Export(io.Discard)
	equal(t, err != nil && strings.Contains(err.Error(), "max-item-bytes"), true)
}

type streamFunc func([]byte) (int, error)

func (f streamFunc) Read(buffer []byte) (int, error) { return f(buffer) }

func (f streamFunc) Write(buffer []byte) (int, error) { return f(buffer) }

func TestStreamFailuresReachTheCaller(t *testing.T) {
	view, _ := exported(t)
	is(t, view.Export(streamFunc(func([]byte) (int, error) { return 0, io.ErrShortWrite })), io.ErrShortWrite)

	panicking := streamFunc(func([]byte) (int, error) { panic("in the stream") })
	for _, call := range []func(){
		func() { _ = view.Export(panicking) },
		func() { _, _ = memiavl.Import(t.TempDir(), panicking, memiavl.ImportOptions{Version: 1}) },
	} {
		var recovered any
		func() {
			defer func() { recovered = recover() }()
			call()
		}()
		equal[any](t, recovered, "in the stream")
	}
}
