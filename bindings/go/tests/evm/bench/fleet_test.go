package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

// The measures of the publisher and the replicas need an idle machine.
func TestCopiesOfAFleetReachTheirSourceByTheRouteThatIsReported(t *testing.T) {
	arguments := append(strings.Fields("fleet -measures download,catch-up,clone -keys 2000 -large-keys 2000 -behind 2 -follow-blocks 4 "+
		"-accounts 40 -holders 100 -senders 10 -txs 20 -blocks 2"),
		"-dir", t.TempDir(), "-memiavl", harness.Binary(t, "MEMIAVL"), "-s3-server", harness.Binary(t, "S3_SERVER"))
	var report strings.Builder
	require.NoError(t, run(arguments, &report, t.Output()))
	for _, line := range []string{
		`the mirror has the log: pull [\d.]+ MB by the log`,
		`it has only snapshots: pull [\d.]+ MB by a snapshot`,
		`with --app-hash: .* by the log: [\d.]+ times as fast`,
		`2 blocks after a snapshot: .* KiB on top of`,
	} {
		require.Regexp(t, line, report.String())
	}
}

func TestACopyWithAnotherAppHashEndsTheMeasure(t *testing.T) {
	compare := func(copied result) (err error) {
		defer catch(&err)
		copied.mustEqual(result{Version: 1, AppHash: "aa"})
		return nil
	}
	require.NoError(t, compare(result{Version: 1, AppHash: "aa"}))
	require.ErrorContains(t, compare(result{Version: 1, AppHash: "bb"}), "app hash")
	require.ErrorContains(t, compare(result{Version: 2, AppHash: "aa"}), "version 2")
}
