package engine

import (
	"testing"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
)

func TestAReplicaGivesAnOldVersionRightAfterARollback(t *testing.T) {
	dir := t.TempDir()
	writer, err := memiavl.Open(dir, memiavl.Options{CreateIfMissing: true, Settings: "history-index = false"})
	require.NoError(t, err)
	defer writer.Close()
	for blocks := 0; blocks < 5; blocks++ {
		block, err := writer.Fork()
		require.NoError(t, err)
		_, err = writer.Commit(block)
		require.NoError(t, err)
	}
	reader, err := memiavl.Open(dir, memiavl.Options{ReadOnly: true})
	require.NoError(t, err)
	defer reader.Close()
	head, err := reader.View()
	require.NoError(t, err)
	defer head.Close()

	require.NoError(t, writer.Rollback(4))
	_, err = reader.ViewAt(2)
	require.ErrorContains(t, err, "rolled back")
	served := replica{Served: Served{DB: reader, Head: head, Admit: func(*memiavl.View) error { return nil }}}
	view, err := served.viewAt(2)
	require.NoError(t, err)
	defer view.Close()
	require.EqualValues(t, 2, view.Version())
}
