//go:build go1.25

package replica

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
	"memiavl/bindings/go/memiavlsdk/internal/headers/signed"
)

func newDatabase(t *testing.T) (*memiavl.DB, string) {
	dir := filepath.Join(t.TempDir(), "memiavl.db")
	db, err := memiavl.Open(dir, memiavl.Options{CreateIfMissing: true, Settings: `sync = "manual"`})
	require.NoError(t, err)
	t.Cleanup(func() { db.Close() })
	return db, dir
}

// commit adds the store if it is new. A nil value removes the key.
func commit(t *testing.T, db *memiavl.DB, store string, key, value []byte) memiavl.Commit {
	block, err := db.Fork()
	require.NoError(t, err)
	if _, err := block.RootHash(store); err != nil {
		require.NoError(t, block.AddStore(store))
	}
	var batch memiavl.Batch
	if value == nil {
		batch.Remove(store, key)
	} else {
		batch.Set(store, key, value)
	}
	require.NoError(t, block.Write(&batch))
	committed, err := db.Commit(block)
	require.NoError(t, err)
	return committed
}

// followed is a copy of a chain's state, and a follower of it with a light client. Every block sets
// the same key, so a true block after a forged one gives the true app hash.
type followed struct {
	*follower
	t           *testing.T
	signed      *signed.Chain
	truth, copy *memiavl.DB
	copied      int
	lastServed  engine.Served
}

func newFollowed(t *testing.T) *followed {
	f := &followed{follower: &follower{}, t: t, signed: signed.New(t)}
	f.truth, _ = newDatabase(t)
	f.copy, f.dir = newDatabase(t)
	f.signed.Add(nil)
	trust := headers.Trust{ChainID: signed.ChainID, Servers: []string{f.signed.URL}, Height: 1, Hash: f.signed.Header(1).Hash(), Period: time.Hour}
	chain, err := headers.Open(t.TempDir(), trust, &signed.Log{})
	require.NoError(t, err)
	f.chain = chain
	ctx, cancel := context.WithCancel(t.Context())
	var following sync.WaitGroup
	following.Go(func() { chain.Follow(ctx) })
	t.Cleanup(func() {
		cancel()
		following.Wait()
		f.close()
		chain.Close()
	})
	return f
}

// sign makes the headers that confirm all heights up to last.
func (f *followed) sign(last int) {
	for latest, _ := engine.LatestCommit(f.truth); int(latest.Version) < last; {
		latest = commit(f.t, f.truth, "bank", []byte("key"), fmt.Append(nil, latest.Version+1))
		f.signed.Add(latest.AppHash[:])
	}
	require.Eventually(f.t, func() bool { return f.chain.Tip().Height == int64(last)+1 }, time.Minute, time.Millisecond)
}

func (f *followed) write(blocks int, prefix string) {
	for range blocks {
		f.copied++
		commit(f.t, f.copy, "bank", []byte("key"), fmt.Append(nil, prefix, f.copied))
	}
	require.NoError(f.t, f.catchUp())
}

func (f *followed) rollBack(version int) {
	require.NoError(f.t, f.copy.Rollback(uint32(version)))
	f.copied = version
	require.NoError(f.t, f.catchUp())
}

// await steps until that version is served, with a contradiction at that height, or for 0 with none.
func (f *followed) await(version, contradicted uint32) {
	f.t.Helper()
	require.Eventually(f.t, func() bool {
		served, err := f.next()
		if served.Head != nil {
			f.lastServed = served
		}
		found := &contradictionError{}
		errors.As(err, &found)
		return f.served.Version == version && found.stored.Version == contradicted
	}, time.Minute, time.Millisecond)
}

func (f *followed) admit(version uint32) error {
	view, err := f.db.ViewAt(version)
	require.NoError(f.t, err)
	defer view.Close()
	return f.lastServed.Admit(view)
}

func (f *followed) requireLastConfirmed(expected uint32) {
	f.t.Helper()
	require.Eventually(f.t, func() bool {
		version, err := f.lastConfirmed()
		return err == nil && version == expected
	}, time.Minute, time.Millisecond)
}

func TestAHeightWaitsForTheHeaderAfterIt(t *testing.T) {
	f := newFollowed(t)
	f.sign(2)
	for range 3 * maxWaiting {
		f.write(1, "")
	}
	f.await(2, 0)
	require.Len(t, f.waiting, maxWaiting)
	require.ErrorIs(t, f.admit(3), headers.ErrUnknown)
	f.sign(5)
	f.await(5, 0)
	f.sign(100)
	f.await(3*maxWaiting, 0)
	require.Empty(t, f.waiting)
}

func TestAForgedBlockBeforeATrueOneStopsAStep(t *testing.T) {
	f := newFollowed(t)
	f.sign(1 + maxCheckedStep)
	f.write(1, "")
	f.await(1, 0)
	f.write(3, "")
	f.write(1, "forged")
	f.write(maxCheckedStep-4, "")
	f.await(4, 5)
	f.requireLastConfirmed(4)

	f.rollBack(4)
	f.write(6, "")
	f.await(10, 0)
}

func TestAForgedBlockWithinALongStepIsRefusedToQueries(t *testing.T) {
	f := newFollowed(t)
	f.sign(2 + maxCheckedStep)
	f.write(1, "")
	f.await(1, 0)
	f.write(1, "forged")
	f.write(maxCheckedStep, "")
	f.await(2+maxCheckedStep, 0)
	require.Eventually(t, func() bool { return f.admit(1) == nil && f.admit(3) == nil }, time.Minute, time.Millisecond)
	require.ErrorContains(t, f.admit(2), "the validators have signed")
}

func TestAConfirmedHeightOutlivesARollback(t *testing.T) {
	f := newFollowed(t)
	f.sign(9)
	f.write(5, "")
	f.await(5, 0)
	f.rollBack(2)
	f.write(4, "other")
	f.await(5, 6)
	value, err := f.lastServed.Head.Get("bank", []byte("key"))
	require.NoError(t, err)
	require.Equal(t, "5", string(value))
	require.ErrorContains(t, f.admit(4), "the validators have signed")
	f.requireLastConfirmed(2)
}

func TestACopyThatBeginsWithForgedBlocksHasNoConfirmedHeight(t *testing.T) {
	f := newFollowed(t)
	f.sign(20)
	f.write(30, "forged")
	f.await(0, 20)
	f.requireLastConfirmed(0)
}

func TestACopyFromTheFutureIsGivenUpOnlyIfItIsFarAhead(t *testing.T) {
	for ahead, expected := range map[uint32]error{farFuture: headers.ErrUnknown, farFuture + 1: nil} {
		f := newFollowed(t)
		f.signed.Time = time.Now().UTC()
		f.sign(1)
		require.NoError(t, f.copy.SetInitialVersion(2+ahead))
		f.write(1, "")
		version, err := f.lastConfirmed()
		require.Zero(t, version)
		require.Equal(t, expected, err)
	}
}

func TestARollbackIsNoticedBehindNewBlocks(t *testing.T) {
	f := &followed{follower: &follower{}, t: t}
	f.copy, f.dir = newDatabase(t)
	defer f.close()
	f.write(4, "")
	f.await(4, 0)
	f.write(1, "")
	f.await(5, 0)
	require.False(t, f.lastServed.MayBeRolledBack)

	require.NoError(t, f.copy.Rollback(3))
	f.write(3, "other")
	f.await(6, 0)
	require.True(t, f.lastServed.MayBeRolledBack)
}
