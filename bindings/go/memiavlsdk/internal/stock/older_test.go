package stock

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

const (
	keepsAll = "keep-recent = 99\n"
	prunes   = "keep-recent = 0\nlog-segment-bytes = 1\n"
)

// startNode goes on with the blocks of a counting chain, and takes a snapshot at every tenth.
func startNode(dir, settings string, last uint32) *memiavl.DB {
	db := must(memiavl.Open(dir, memiavl.Options{Settings: settings + "sync = 'manual'"}))
	for {
		view := must(db.View())
		height := view.Version() + 1
		if check(view.Close()); height > last {
			return db
		}
		block, writes := must(db.Fork()), &memiavl.Batch{}
		writes.Set("bank", []byte("63"), []byte(fmt.Sprint(height)))
		check(errors.Join(block.Write(writes), block.SetTime(timeOf(int64(height)))))
		if must(db.Commit(block)); height%10 == 0 {
			check(db.Snapshot(memiavl.SnapshotFull))
		}
	}
}

// switched returns the database of a node that has switched at the source's latest height, and run up to last.
func switched(t *testing.T, source *chain, settings string, last uint32) string {
	dir := t.TempDir()
	must(run(SourceOf(source.db), dir, Options{}))
	check(startNode(dir, settings, last).Close())
	return dir
}

func requireNoOlderLeft(t *testing.T, dir string) {
	t.Helper()
	for _, pattern := range []string{"__older*", "*/older-tmp"} {
		require.Empty(t, must(filepath.Glob(filepath.Join(dir, pattern))))
	}
}

func TestHistoryIsAddedBelowWhatANodeHas(t *testing.T) {
	const unconfirmed = "the source ends at height 12, and the database began at 30, so nothing shows"
	own, whole := countingChain(12, nil), countingChain(45, nil)
	for name, test := range map[string]struct {
		settings string
		source   *chain
		lost     []Heights
		warnings []string
	}{
		"it has kept all":           {keepsAll, own, nil, nil},
		"it is an archive":          {prunes + "archive = true\n", own, nil, nil},
		"only its log has kept all": {"keep-recent = 0\n", own, nil, nil},
		"it has pruned": {prunes, own, []Heights{{13, 29}},
			[]string{unconfirmed, "13 to 29; neither the source nor the database has them"}},
		"the source is a later one": {prunes, countingChain(32, nil), nil, nil},
		"the source is ahead":       {prunes, whole, nil, []string{"those after 34"}},
	} {
		t.Run(name, func(t *testing.T) {
			dir := switched(t, own, test.settings, 34)
			result := must(run(SourceOf(test.source.db), dir, Options{History: true}))
			requireWarnings(t, result, test.warnings...)
			require.ElementsMatch(t, test.lost, result.LostHeights)
			require.Equal(t, []any{int64(1), int64(34), fmt.Sprintf("%x", whole.hashes[34]), true},
				[]any{result.EarliestVersion, result.Version, result.AppHash, result.Archive})
			requireNoOlderLeft(t, dir)

			check(startNode(dir, test.settings, 45).Close())
			whole.requireImported(t, dir, 1, test.lost...)
			again := must(run(SourceOf(test.source.db), dir, Options{History: true}))
			require.Zero(t, again.VersionsImported)
			require.Equal(t, result.LostHeights, again.LostHeights)
		})
	}
}

func TestNodeRunsWhileItsHistoryIsImportedAndStopsOnlyForTheJoin(t *testing.T) {
	source, whole, dir := countingChain(12, nil), countingChain(25, nil), t.TempDir()
	disks := linkToOtherDisks(t, dir)
	must(run(SourceOf(source.db), dir, Options{}))
	node := startNode(dir, prunes+"archive = true\n", 25)
	_, err := run(SourceOf(source.db), dir, Options{History: true})
	require.ErrorContains(t, err, "the heights 1 to 12 are ready")
	require.ErrorContains(t, err, "stop the node, and run the same command again")
	require.FileExists(t, filepath.Join(disks[links.Archive], "older-tmp", "record"))
	require.Empty(t, must(node.Problems()))
	check(node.Close())
	whole.requireImported(t, dir, 12)

	reads := &watched{Source: SourceOf(source.db)}
	result := must(run(reads, dir, Options{History: true}))
	requireWarnings(t, result)
	require.Zero(t, result.VersionsImported)
	require.Less(t, reads.gets.Load()+reads.scans.Load(), int64(60))
	whole.requireImported(t, dir, 1)
	requireNoOlderLeft(t, dir)
	for name, disk := range disks {
		require.Equal(t, disk, must(os.Readlink(filepath.Join(dir, name))))
	}
}

func TestImportOfOlderHeightsGoesOnAfterAFailureAtAnyRead(t *testing.T) {
	c := holedChain()
	whole := &watched{Source: SourceOf(c.db)}
	expected := must(run(whole, switched(t, c, keepsAll, 30), Options{History: true}))
	requireWarnings(t, expected, `10 to 19; store "bank": a node of its tree is missing`)
	resumed := 0
	for at := int64(1); at < whole.gets.Load()+whole.scans.Load()-20; at += 31 {
		dir := switched(t, c, keepsAll, 30)
		_, err := run(failingFrom(at, c.db), dir, Options{History: true})
		require.ErrorIs(t, err, errUnplugged)
		c.requireImported(t, dir, 30)
		result := must(run(SourceOf(c.db), dir, Options{History: true}))
		if result.VersionsImported < expected.VersionsImported {
			resumed++
		}
		require.Equal(t, expected.Warnings, result.Warnings, "read %d", at)
		c.requireImported(t, dir, 1, Heights{10, 19})
		requireNoOlderLeft(t, dir)
	}
	require.Positive(t, resumed)
}

func TestRunThatWasKilledInOrAfterTheJoinIsCompleted(t *testing.T) {
	c := countingChain(12, nil)
	dir := switched(t, c, keepsAll, 12)
	older := filepath.Join(dir, olderDir)
	must(run(SourceOf(c.db), older, Options{History: true}))
	require.True(t, must(memiavl.JoinHistory(dir, older, "")))
	check(os.Mkdir(filepath.Join(dir, joiningMark), 0o700))
	_, err := memiavl.Open(dir, memiavl.Options{ReadOnly: true})
	require.ErrorContains(t, err, "run it again or start the node")

	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})))
	c.requireImported(t, dir, 1)
	requireNoOlderLeft(t, dir)
}

func TestHistoryOfAnotherChainIsRefused(t *testing.T) {
	own, other := countingChain(12, nil), countingChain(12, map[int64][]int{2: {7}})
	dir := switched(t, own, keepsAll, 25)
	before := fingerprint(dir)
	_, err := run(SourceOf(other.db), dir, Options{History: true})
	require.ErrorContains(t, err, "the source is of another chain")
	require.Equal(t, before, fingerprint(dir))

	// Only a replay of this one's log shows it.
	dir = switched(t, own, "keep-recent = 0\n", 25)
	_, err = run(SourceOf(other.db), dir, Options{History: true})
	require.ErrorContains(t, err, "is of another chain")
	require.ErrorContains(t, err, "you delete that")
	require.NoDirExists(t, filepath.Join(dir, links.Archive))
	countingChain(25, nil).requireImported(t, dir, 20)
}

func TestHoleJustBelowTheDatabaseBecomesAGap(t *testing.T) {
	dir, c := switched(t, countingChain(12, nil), keepsAll, 15), countingChain(13, nil)
	c.deleteRoots("bank", 10, 12)
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})), `10 to 11; store "bank": its root is missing`)
	countingChain(15, nil).requireImported(t, dir, 1, Heights{10, 11})
}

func TestUnreadableStartIsNotTriedAgainAtEachRun(t *testing.T) {
	c := countingChain(30, map[int64][]int{10: {20}})
	c.editLeaf(1, 20, deleted)
	dir := switched(t, c, keepsAll, 30)
	for _, imported := range []int64{21, 0} {
		result := must(run(SourceOf(c.db), dir, Options{History: true}))
		requireWarnings(t, result, `1 to 9; store "bank": a node of its tree is missing (pruned or lost); to try them again, delete`)
		require.Equal(t, imported, result.VersionsImported)
	}
	check(os.Remove(filepath.Join(dir, "__import-gaps")))
	c = countingChain(30, map[int64][]int{10: {20}})
	requireWarnings(t, must(run(SourceOf(c.db), dir, Options{History: true})))
	c.requireImported(t, dir, 1)
}

func TestPrunedHistoryTakesWhatTheNodeKeepsAndHistorySaysWhatItDoes(t *testing.T) {
	home, _, c := homeOn(t, dbm.GoLevelDBBackend)
	check(errors.Join(c.db.Close(), os.Mkdir(filepath.Join(home, "config"), 0o700)))
	dir := filepath.Join(home, "data", "memiavl.db")
	importWith := func(appToml string, flags ...string) (string, string, error) {
		check(errors.Join(os.RemoveAll(dir), os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(appToml), 0o600)))
		return executeWithNotes(append([]string{home, dir}, flags...)...)
	}
	for appToml, first := range map[string]int64{
		`pruning = "default"`: 1, `pruning = "everything"`: 38, "pruning = 'custom'\npruning-keep-recent = '15'": 25, `pruning = "nothing"`: 1,
	} {
		out, notes, err := importWith(appToml, "--pruned-history")
		require.NoError(t, err)
		c.requireImported(t, dir, first)
		keepsAll := strings.Contains(appToml, "nothing")
		require.Equal(t, []bool{keepsAll, keepsAll, keepsAll},
			[]bool{isArchive(dir), strings.Contains(out, "archive           yes"), strings.Contains(notes, "archive for good")})

		_, notes, err = importWith(appToml, "--history")
		require.NoError(t, err)
		require.Contains(t, notes, "archive for good")
		require.Equal(t, !keepsAll, strings.Contains(notes, "--pruned-history"))
	}

	_, _, err := importWith(`pruning = "some"`, "--pruned-history")
	require.ErrorContains(t, err, `pruning is "some"`)
	_, _, err = importWith("", "--pruned-history", "--history")
	require.ErrorContains(t, err, "none of the others can be")
	require.NoDirExists(t, dir)
	_, err = execute(home, t.TempDir(), "--pruned-history")
	require.ErrorContains(t, err, "needs the node's app.toml")
}

func TestUnfinishedImportDoesNotChangeItsKindUnasked(t *testing.T) {
	c := countingChain(20, nil)
	_, err := run(SourceOf(c.db), stoppedAt(t, 5), Options{Recent: 3})
	require.ErrorContains(t, err, "finish it with --history")

	dir := t.TempDir()
	must(run(SourceOf(countingChain(9, nil).db), dir, Options{Recent: 3}))
	check(memiavl.SetImporting(dir, true))
	require.False(t, must(run(SourceOf(c.db), dir, Options{})).Archive)
	c.requireImported(t, dir, 6)
}
