//go:build go1.25

package replica

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/headers/signed"
)

// scripted stands in for the memiavl command. The network test has the real one.
func scripted(t *testing.T, script string) tool {
	path := filepath.Join(t.TempDir(), "memiavl")
	require.NoError(t, os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o700))
	return tool{path: path, logger: &signed.Log{}}
}

func mirrorsOf(t *testing.T, f *follower, script string) *mirrors {
	m := &mirrors{
		tool: scripted(t, script), urls: []string{"file:///first", "https://user:secret@second"}, timeout: time.Hour, patience: time.Hour,
		maxLag: 5, follower: f, logger: &signed.Log{}, pulled: make(chan struct{}, 1), lackedAt: map[int]uint32{},
	}
	t.Cleanup(m.stop)
	return m
}

func TestStallsLengthenThePauseAndThePatienceUntilAMirrorKeepsUp(t *testing.T) {
	db, dir := newDatabase(t)
	m := mirrorsOf(t, &follower{dir: dir}, "exec sleep 1000")
	watchOnce := func(meanwhile func()) {
		m.pausedUntil = time.Time{}
		require.NoError(t, m.tend(t.Context(), nil, reading{}))
		meanwhile()
		m.watchedAt = m.watchedAt.Add(-m.patience)
		require.NoError(t, m.tend(t.Context(), nil, reading{}))
	}
	for round := range 9 {
		require.Equal(t, round%2, m.turn)
		watchOnce(func() {})
	}
	require.Equal(t, maxPause, m.pause)
	require.Equal(t, maxPatience*time.Hour, m.patience)
	require.False(t, m.logger.(*signed.Log).Has("secret"))

	watchOnce(func() { m.follower.latest = commit(t, db, "bank", []byte("key"), []byte("value")) })
	require.NotNil(t, m.pull)
	require.Zero(t, m.pause)
	require.Equal(t, time.Hour, m.patience)
}

func TestAMirrorThatTricklesHasStalled(t *testing.T) {
	m := mirrorsOf(t, newFollowed(t).follower, "")
	for _, test := range []struct {
		before, now reading
		hasStalled  bool
	}{
		{reading{Height: 9}, reading{Height: 9}, false},
		{reading{Height: 9, LagBlocks: 1}, reading{Height: 9, LagBlocks: 1}, true},
		{reading{Height: 9, LagBlocks: 5}, reading{Height: 10, LagBlocks: 5}, false},
		{reading{Height: 9, LagBlocks: 6}, reading{Height: 10, LagBlocks: 6}, true},
		{reading{Height: 9, LagBlocks: 900}, reading{Height: 50, LagBlocks: 899}, false},
	} {
		m.watch(test.before)
		require.Equal(t, test.hasStalled, m.hasStalled(test.now), "%+v", test)
	}
}

func TestAPullEndsSoonAfterTheNewestHeaderAndWaitsThere(t *testing.T) {
	f := newFollowed(t)
	f.sign(5)
	require.Eventually(t, func() bool { return f.chain.Tip().IsCurrent }, time.Minute, time.Millisecond)
	m := mirrorsOf(t, f.follower, "exec sleep 1000")
	require.Equal(t, []string{"--blocks-only", "--version", "506"}, m.pullFlags())
	for _, blocks := range []int{505, 1} {
		m.stop()
		f.write(blocks, "")
		require.NoError(t, m.tend(t.Context(), nil, reading{}))
		require.Equal(t, blocks == 505, m.pull != nil)
	}
}

func TestADatabaseThatNoMirrorHasMadeIsNeverDeleted(t *testing.T) {
	f := newFollowed(t)
	f.sign(5)
	f.write(3, "another chain's")
	f.await(0, 3)
	f.requireLastConfirmed(0)
	require.ErrorContains(t, mirrorsOf(t, f.follower, "").leave(t.Context(), errors.New("refused")), "move that directory away")
	exists, err := memiavl.Exists(f.dir)
	require.NoError(t, err)
	require.True(t, exists)
}

func TestAChildThatIgnoresSIGTERMIsKilled(t *testing.T) {
	heard := make(chan string, 1)
	child := scripted(t, "trap '' TERM; echo deaf; exec sleep 1000").start(t.Context(), func(line []byte) { heard <- string(line) }, "pull")
	require.Equal(t, "deaf", <-heard)
	child.stop()
	require.ErrorContains(t, child.failure(), "killed")
}
