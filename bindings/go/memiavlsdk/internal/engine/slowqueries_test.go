//go:build go1.25

package engine

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// slowNode has 20 blocks, and a clock that only its queries and the test move.
type slowNode struct {
	*Engine
	log   strings.Builder
	clock time.Time
	// What the next reading of the clock adds to it.
	step time.Duration
}

func newSlowNode(t *testing.T, settings map[string]any) *slowNode {
	n := &slowNode{clock: time.Unix(0, 0)}
	logger := slog.New(slog.NewTextHandler(&n.log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	n.Engine = load(newEngine(t, Config{Settings: settings, Logger: logger}))
	n.slow.now = func() time.Time {
		read := n.clock
		n.clock, n.step = n.clock.Add(n.step), 0
		return read
	}
	commitBlocks(n.Engine, 20)
	n.log.Reset()
	return n
}

func (n *slowNode) prove(height int64, takes time.Duration) {
	n.step = takes
	// Whether it fails makes no difference to the warning.
	_, _ = n.Query(&Request{Path: "/bank/key", Data: []byte("height"), Height: height, Prove: true})
}

func (n *slowNode) takeLog() string {
	defer n.log.Reset()
	return n.log.String()
}

func TestOnlyAnOldQueryOfASecondIsWarnedOf(t *testing.T) {
	n := newSlowNode(t, nil)
	n.prove(12, time.Second-1)
	// query-timeout-ms would not limit these.
	for _, height := range []int64{0, 13, 20, 21} {
		n.prove(height, time.Hour)
	}
	require.Empty(t, n.takeLog())
	n.prove(12, time.Second)
	require.Regexp(t, `level=WARN .* set query-timeout-ms .* height=12 took=1s slow_queries=1\n$`, n.takeLog())
}

func TestSlowQueriesAreWarnedOfOnceAMinuteAndAllCounted(t *testing.T) {
	n := newSlowNode(t, nil)
	n.prove(1, 30*time.Second)
	require.Contains(t, n.takeLog(), "slow_queries=1")

	n.prove(2, 19*time.Second)
	n.prove(3, 21*time.Second)
	n.prove(4, 19*time.Second)
	n.Commit()
	require.Empty(t, n.takeLog())
	n.prove(5, time.Second)
	require.Contains(t, n.takeLog(), "height=3 took=21s slow_queries=4")

	n.prove(6, time.Second)
	require.Empty(t, n.takeLog())
	n.clock = n.clock.Add(time.Minute)
	n.Commit()
	require.Contains(t, n.takeLog(), "height=6 took=1s slow_queries=1")

	n.clock = n.clock.Add(time.Minute)
	n.Commit()
	require.Empty(t, n.takeLog())
}

func TestWarningOfASlowQueryFitsTheTimeout(t *testing.T) {
	for timeout, advice := range map[int]string{
		0:    "set query-timeout-ms",
		999:  "outlasted query-timeout-ms",
		1000: "lower query-timeout-ms",
	} {
		n := newSlowNode(t, map[string]any{"query-timeout-ms": timeout})
		n.prove(1, time.Second)
		require.Contains(t, n.takeLog(), advice)
	}
}

func TestSlowOpeningOfAnOldHeightIsNotBlamedOnTheTimeout(t *testing.T) {
	n := newSlowNode(t, nil)
	n.step = time.Second - 1
	must(n.Past(1))
	require.Empty(t, n.takeLog())
	n.step = time.Second
	must(n.Past(2))
	require.Regexp(t, `query-timeout-ms does not limit .* history index .* height=2 took=1s`, n.takeLog())
}
