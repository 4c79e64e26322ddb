//go:build go1.25

package engine

import (
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestKeptViewIsSharedUntilACollectionAndThenFreed(t *testing.T) {
	withoutOwnCollections(t)
	store := load(newEngine(t, Config{}))
	commitBlocks(store, 3)
	db := store.DB()
	idle := must(db.LiveViews())

	kept := keepUntilCollection(must(db.ViewAt(2)))
	require.EqualValues(t, 2, kept.Value().Version())
	require.Equal(t, idle+1, must(db.LiveViews()))
	require.Eventually(t, func() bool { runtime.GC(); return must(db.LiveViews()) <= idle }, time.Minute, time.Millisecond)
	require.Nil(t, kept.Value())
}
