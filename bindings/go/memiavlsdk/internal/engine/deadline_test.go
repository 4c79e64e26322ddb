//go:build go1.25

package engine

import (
	"testing"
	"testing/synctest"
	"time"

	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/require"
)

func TestSlowQueriesOfOldHeightsAreLeftRunningUpToALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, calls := newDeadline(map[string]any{"query_timeout_ms": " 100", "recent-versions": 3}), 0
		ask := func(height int64, takes time.Duration) error {
			_, err := d.ask(func(*Request) (*Response, error) {
				calls++
				time.Sleep(takes)
				return &Response{}, nil
			}, &Request{Height: height}, 50)
			synctest.Wait()
			return err
		}
		require.NoError(t, ask(47, 99*time.Millisecond))
		for range maxTimedQueries {
			require.ErrorContains(t, ask(47, time.Minute), "height 47 is being prepared")
		}
		require.ErrorContains(t, ask(47, 0), "too many queries")
		require.Equal(t, 1+maxTimedQueries, calls)
		for _, height := range []int64{0, 48, 50, 51} {
			require.NoError(t, ask(height, time.Second))
		}
		time.Sleep(time.Minute)
		require.NoError(t, ask(47, 0))
	})
}

func TestPanicInATimedQueryIsAnError(t *testing.T) {
	d := newDeadline(map[string]any{"query-timeout-ms": 600_000})
	_, err := d.ask(func(*Request) (*Response, error) { panic("closed") }, &Request{Height: 1}, 50)
	require.ErrorContains(t, err, "closed")
	require.Zero(t, d.running.Load())
}

func TestProofThatOutlastsItsTimeoutIsGivenAtALaterTry(t *testing.T) {
	dir := t.TempDir()
	writer := load(newEngine(t, Config{Dir: dir}))
	bank := writer.Working("bank")
	for block := range int64(20) {
		for key := range int64(5000) {
			bank.Put(numbered(block*5000+key), numbered(block))
		}
		writer.Commit()
	}
	request := &Request{Path: "/bank/key", Data: numbered(7), Height: 15, Prove: true}
	expected := must(writer.Query(request))
	check(writer.Close())

	store := load(newEngine(t, Config{Dir: dir, Settings: map[string]any{"query-timeout-ms": "1", "recent-versions": 0}}))
	// The query cannot get its view while this is held, however fast the replay is.
	store.history.lock.Lock()
	answer, err := store.Query(request)
	store.history.lock.Unlock()
	require.ErrorContains(t, err, "height 15 is being prepared")
	for ; err != nil; answer, err = store.Query(request) {
		require.ErrorIs(t, err, types.ErrConflict)
	}
	require.Equal(t, expected, answer)

	refused := newEngine(t, Config{Settings: map[string]any{"query-timeout-ms": "1s"}})
	require.ErrorContains(t, refused.Load(0, noUpgrades{}), "query-timeout-ms")
}
