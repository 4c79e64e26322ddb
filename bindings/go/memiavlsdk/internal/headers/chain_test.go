//go:build go1.25

package headers

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavlsdk/internal/headers/signed"
)

func grown(chain *signed.Chain, blocks int) *signed.Chain {
	for index := range blocks {
		chain.Add(fmt.Append(nil, "hash ", index, chain.Time))
	}
	return chain
}

func trustIn(chain *signed.Chain, height int64, servers ...*signed.Chain) Trust {
	trust := Trust{ChainID: signed.ChainID, Height: height, Hash: chain.Header(height).Hash(), Period: time.Hour}
	for _, server := range append(servers, chain) {
		trust.Servers = append(trust.Servers, server.URL)
	}
	return trust
}

type running struct {
	*Chain
	t     *testing.T
	log   *signed.Log
	ended chan error
	stop  func()
}

func follow(t *testing.T, dir string, trust Trust) *running {
	r := &running{t: t, log: &signed.Log{}, ended: make(chan error, 1)}
	var err error
	r.Chain, err = Open(dir, trust, r.log)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var follower sync.WaitGroup
	follower.Go(func() { r.ended <- r.Follow(ctx) })
	r.stop = sync.OnceFunc(func() {
		cancel()
		follower.Wait()
		require.NoError(t, r.Close())
	})
	t.Cleanup(r.stop)
	return r
}

func (r *running) await(holds func() bool) {
	r.t.Helper()
	require.Eventually(r.t, holds, time.Minute, time.Millisecond)
}

func (r *running) awaitTip(height int64) {
	r.t.Helper()
	r.await(func() bool { return r.Tip().Height == height && r.Tip().IsCurrent })
}

func (r *running) awaitHeader(of *signed.Chain, height int64) {
	r.t.Helper()
	r.await(func() bool { return !r.lacks(height) })
	header, err := r.Header(height)
	require.NoError(r.t, err)
	require.Equal(r.t, []byte(of.Header(height).AppHash), header.AppHash)
	require.Equal(r.t, of.Header(height).Time, header.Time)
}

func (r *running) lacks(height int64) bool {
	_, err := r.Header(height)
	return errors.Is(err, ErrUnknown)
}

func TestNewBlocksNeedNoValidatorsUntilThoseChange(t *testing.T) {
	chain := grown(signed.New(t), 3)
	r := follow(t, t.TempDir(), trustIn(chain, 2))
	for height := int64(3); height < 8; height++ {
		r.awaitTip(height)
		grown(chain, 1)
	}
	r.awaitTip(8)
	require.Equal(t, 1, chain.Requests("validators"))
	chain.ElectAnother()
	grown(chain, 2)
	r.awaitTip(10)
	r.awaitHeader(chain, 9)
}

func TestTrustCrossesValidatorsThatWereAllReplaced(t *testing.T) {
	chain := grown(signed.New(t), 1)
	for range 4 {
		chain.ElectAnother()
		grown(chain, 25)
	}
	follow(t, t.TempDir(), trustIn(chain, 1)).awaitTip(101)
}

func TestBlocksOfOtherSignersAreRefusedAndTheNextServerIsAsked(t *testing.T) {
	chain, liar := grown(signed.New(t), 10), signed.New(t)
	liar.Copy(chain, 5)
	liar.Usurp()
	r := follow(t, t.TempDir(), trustIn(chain, 1, grown(liar, 20)))
	r.KeepFrom(1)
	r.awaitTip(10)
	r.awaitHeader(chain, 6)
	require.True(t, r.log.Has("block 6 does not verify"))
}

func TestAServerWithoutNewBlocksIsLeft(t *testing.T) {
	t.Parallel()
	chain, stuck := grown(signed.New(t), 10), signed.New(t)
	stuck.Copy(chain, 5)
	follow(t, t.TempDir(), trustIn(chain, 1, stuck)).awaitTip(10)
}

func TestHeadersBeforeTheTrustPeriodAreConfirmedByTheirHashes(t *testing.T) {
	chain := signed.New(t)
	chain.Time = chain.Time.Add(-1000 * time.Hour)
	grown(chain, 70).Time = time.Now().Add(-time.Minute).UTC()
	grown(chain, 5)
	liar, pruned := signed.New(t), signed.New(t)
	liar.Copy(chain, 75)
	liar.Falsify(40)
	pruned.Copy(chain, 75)
	pruned.Prune(30)

	r := follow(t, t.TempDir(), trustIn(chain, 72, liar, pruned))
	r.KeepFrom(1)
	for height := int64(1); height <= 75; height++ {
		r.awaitHeader(chain, height)
	}
	require.True(t, r.log.Has("header of height 40 is not the chain's"))
	require.True(t, r.log.Has("no header of height 29"))
}

func TestHeadersGoWithTheirVersionsAndCanComeBack(t *testing.T) {
	const blocks = pruneBatch + 100
	chain := grown(signed.New(t), blocks)
	r := follow(t, t.TempDir(), trustIn(chain, blocks))
	r.KeepFrom(1)
	r.awaitHeader(chain, 1)
	r.KeepFrom(blocks - 10)
	r.await(func() bool { return r.lacks(1) && r.lacks(blocks-11) })
	require.False(t, r.lacks(blocks-10))
	r.KeepFrom(blocks - 50)
	r.awaitHeader(chain, blocks-50)
	require.True(t, r.lacks(blocks-51))
}

func TestHeadersThatAreAskedForDuringARequestAreKept(t *testing.T) {
	for name, floorBefore := range map[string]int64{"the first floor": 0, "a lower floor": 19} {
		t.Run(name, func(t *testing.T) {
			chain, dir := grown(signed.New(t), 10), t.TempDir()
			r := follow(t, dir, trustIn(chain, 10))
			r.KeepFrom(1)
			r.awaitHeader(chain, 1)
			r.stop()

			restarted, err := Open(dir, trustIn(grown(chain, 10), 10), &signed.Log{})
			require.NoError(t, err)
			defer restarted.Close()
			if floorBefore > 0 {
				restarted.KeepFrom(floorBefore)
			}
			chain.BeforeOldHeaders = func() { restarted.KeepFrom(5) }
			require.NoError(t, restarted.advance(t.Context(), restarted.forNew.current()))
			require.NoError(t, restarted.fillUntil(t.Context(), time.Now(), true))
			_, err = restarted.Header(5)
			require.NoError(t, err)
			_, err = restarted.Header(4)
			require.ErrorIs(t, err, ErrUnknown)
		})
	}
}

func TestTrustOutlivesARestartAndTheFirstTrustedBlock(t *testing.T) {
	chain, dir := grown(signed.New(t), 2), t.TempDir()
	trust := trustIn(chain, 1)
	chain.ElectAnother()
	r := follow(t, dir, trust)
	grown(chain, 8)
	r.awaitTip(10)
	r.stop()

	chain.Prune(10)
	for _, trust.Height = range []int64{1, 0} {
		grown(chain, 1)
		r = follow(t, dir, trust)
		r.awaitHeader(chain, 10)
		r.awaitTip(12 - trust.Height)
		r.stop()
	}
}

func TestExpiredTrustEndsTheClientUntilANewHeaderIsGiven(t *testing.T) {
	chain, dir := signed.New(t), t.TempDir()
	chain.Time = chain.Time.Add(-2 * time.Hour)
	grown(chain, 3).Time = time.Now().Add(-time.Minute).UTC()
	r := follow(t, dir, trustIn(grown(chain, 3), 2))
	require.ErrorContains(t, <-r.ended, "before the trust period of 1h0m0s")
	r.stop()
	follow(t, dir, trustIn(chain, 5)).awaitTip(6)
}

func TestWrongTrustIsRefused(t *testing.T) {
	chain, other, dir := grown(signed.New(t), 5), grown(signed.New(t), 9), t.TempDir()
	open := func(trust Trust) error {
		_, err := Open(dir, trust, &signed.Log{})
		return err
	}
	require.ErrorContains(t, open(Trust{Servers: []string{chain.URL}}), "give --trust-height")

	wrong := trustIn(chain, 3)
	wrong.Hash = other.Header(3).Hash()
	r := follow(t, dir, wrong)
	require.ErrorContains(t, <-r.ended, "of --trust-hash")
	r.stop()

	r = follow(t, dir, trustIn(chain, 3, other))
	r.awaitTip(5)
	r.stop()
	require.ErrorContains(t, open(trustIn(other, 3)), "delete that directory")
	renamed := trustIn(chain, 3)
	renamed.ChainID = "another"
	require.ErrorContains(t, open(renamed), `not of "another"`)

	// A later header of another chain shows only when the two should join.
	r = follow(t, dir, trustIn(other, 8))
	r.KeepFrom(1)
	require.ErrorContains(t, <-r.ended, "the chain has forked")
}

func TestThePauseAfterFailuresGrowsUpToItsLimit(t *testing.T) {
	servers := rotation{servers: make([]server, 2)}
	servers.fail()
	require.Equal(t, minRetry, servers.pause)
	for range 10 {
		servers.fail()
	}
	require.Equal(t, maxRetry, servers.pause)
}

func TestABlockFromTheFutureWaits(t *testing.T) {
	chain := grown(signed.New(t), 2)
	r := follow(t, t.TempDir(), trustIn(chain, 1))
	r.awaitTip(2)
	chain.Time = time.Now().Add(maxClockDrift + time.Hour).UTC()
	grown(chain, 1)
	r.await(func() bool { return r.log.Has("from the future") })
	require.True(t, r.lacks(3))
}
