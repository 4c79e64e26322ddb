//go:build !cgo

package memiavl_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"memiavl/bindings/go/memiavl"
)

func TestWithoutCgoOpeningSaysHowToBuild(t *testing.T) {
	dir := t.TempDir()
	for _, err := range []error{
		errorOf(memiavl.Exists(dir)),
		errorOf(memiavl.Open(dir, memiavl.Options{CreateIfMissing: true})),
		errorOf(memiavl.Import(dir, strings.NewReader(""), memiavl.ImportOptions{Version: 1})),
	} {
		is(t, err, errors.ErrUnsupported)
		equal(t, strings.Contains(err.Error(), "CGO_ENABLED=1"), true)
	}
	equal(t, len(must(os.ReadDir(dir))), 0)
}
