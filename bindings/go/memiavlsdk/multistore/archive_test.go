//go:build go1.25

package multistore

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cosmossdk.io/log"
	pruningtypes "cosmossdk.io/store/pruning/types"
	"cosmossdk.io/store/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Within a few blocks, an archive packs its log and thins its snapshots. Without threads, commits do the packing.
func archiveSettings() map[string]any {
	return map[string]any{
		"recent-versions": 0, "incremental-trees": []string{"none"}, "log-segment-bytes": 200, "checkpoint-interval": 20, "threads": false,
	}
}

func commitWithSnapshots(store *Store, snapshots int) {
	for range snapshots {
		commitBlocks(store, 5)
		check(store.engine.DB().Snapshot(memiavl.SnapshotAuto))
	}
}

// requireArchive commits more blocks, and proves every version from first on.
func requireArchive(t *testing.T, store *Store, first int64) {
	t.Helper()
	commitWithSnapshots(store, 12)
	require.NotEmpty(t, must(filepath.Glob(filepath.Join(store.engine.Dir(), links.Archive, "[0-9]*"))), "the log is packed")
	require.Less(t, len(must(filepath.Glob(filepath.Join(store.engine.Dir(), "snapshot-*")))), 10, "the snapshots are thinned")
	for height := first; height <= store.LatestVersion(); height++ {
		answer := must(store.Query(&types.RequestQuery{Path: "/bank/key", Data: []byte("height"), Height: height, Prove: true}))
		require.Equal(t, numbered(height), answer.Value)
	}
	require.Empty(t, must(store.engine.DB().Problems()))
}

func TestPruningAndSettingsSayWhetherToArchive(t *testing.T) {
	type values = map[string]any
	byDefault := pruningtypes.NewPruningOptions(pruningtypes.PruningDefault)
	for name, test := range map[string]struct {
		pruning           pruningtypes.PruningOptions
		settings          values
		archives, warning bool
	}{
		"nothing":                        {pruneNothing, nil, true, false},
		"nothing, and the template":      {pruneNothing, values{"archive": false}, true, false},
		"nothing, and a variable":        {pruneNothing, values{"archive": "false"}, true, false},
		"nothing, and a keep setting":    {pruneNothing, values{"keep-recent": 1, "archive": false}, false, true},
		"nothing, keep and archive":      {pruneNothing, values{"keep-recent": 1, "archive": true}, true, false},
		"default":                        {byDefault, values{"archive": false}, false, false},
		"default, and archive":           {byDefault, values{"archive": true}, true, false},
		"default, and archive in quotes": {byDefault, values{"archive": "true"}, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			var logged strings.Builder
			settings := archiveSettings()
			maps.Copy(settings, test.settings)
			store := newOurs(t, Config{Settings: settings, Logger: log.NewLogger(&logged)}, bank)
			// This opens the database before the options are known.
			store.LatestVersion()
			store.SetPruning(test.pruning)
			require.Equal(t, test.archives, engine.HasArchive(load(store).engine.Dir()))
			require.Equal(t, test.warning, strings.Contains(logged.String(), "old versions are deleted"))
			if test.archives {
				requireArchive(t, store, 1)
			}
		})
	}
}

func TestNoPruningDoesNotHideAMistakenArchiveSetting(t *testing.T) {
	store := newOurs(t, Config{Settings: map[string]any{"archive": "maybe"}}, bank)
	store.SetPruning(pruneNothing)
	require.ErrorContains(t, store.LoadLatestVersion(), "archive: invalid")
}

func TestNodeThatKeptEverySnapshotBecomesAnArchiveAndStaysOne(t *testing.T) {
	config := Config{Dir: t.TempDir(), Settings: archiveSettings()}
	store := load(newOurs(t, config, bank))
	commitWithSnapshots(store, 4)
	require.False(t, engine.HasArchive(config.Dir))
	store.SetPruning(pruneNothing)
	check(load(store).Close())

	store = newOurs(t, config, bank)
	store.SetPruning(pruningtypes.NewPruningOptions(pruningtypes.PruningDefault))
	requireArchive(t, load(store), 1)
}

func TestArchiveIsOneAfterStateSync(t *testing.T) {
	items, _ := snapshotAt(t, 8, 0)
	for _, isRemembered := range []bool{false, true} {
		config := Config{Dir: t.TempDir(), Settings: archiveSettings()}
		store := newOurs(t, config, bank)
		store.SetPruning(pruneNothing)
		if load(store); isRemembered {
			check(store.Close())
			store = load(newOurs(t, config, bank))
		}
		require.Error(t, items[:9].restoreInto(store, 8))
		require.NoError(t, items.restoreInto(store, 8))
		requireArchive(t, store, 8)
	}
}

// linkedArchive is a new archive with its history on other disks.
func linkedArchive(t *testing.T) (config Config, requireLinks func()) {
	config = Config{Dir: filepath.Join(t.TempDir(), "memiavl.db"), Settings: archiveSettings()}
	config.Settings["archive"] = true
	check(os.Mkdir(config.Dir, 0o700))
	targets := map[string]string{links.Archive: must(filepath.Rel(config.Dir, t.TempDir())), links.Index: t.TempDir()}
	for name, target := range targets {
		check(os.Symlink(target, filepath.Join(config.Dir, name)))
	}
	return config, func() {
		t.Helper()
		for name, target := range targets {
			require.Equal(t, target, must(os.Readlink(filepath.Join(config.Dir, name))))
			require.NoFileExists(t, links.Saved(config.Dir, name))
		}
	}
}

func TestLinksToOtherDisksSurviveStateSync(t *testing.T) {
	config, requireLinks := linkedArchive(t)
	first, _ := snapshotAt(t, 8, 1)
	stopped := load(newOurs(t, config, bank))
	finish := stalledRestore(t, stopped, 8, first)
	check(stopped.Close())
	require.ErrorIs(t, finish(), memiavl.ErrClosed)

	var store *Store
	for _, height := range []int{8, 12, 5} {
		store = load(newOurs(t, config, bank))
		requireLinks()
		items, _ := snapshotAt(t, height, 2)
		require.NoError(t, items.restoreInto(store, uint64(height)))
		requireLinks()
		check(store.Close())
	}
	requireArchive(t, load(newOurs(t, config, bank)), 5)
}

func TestInterruptedRemovalOfAnArchiveOpensAndSyncsAgain(t *testing.T) {
	items, committed := snapshotAt(t, 8, 0)
	for _, isLinked := range []bool{false, true} {
		for removed := range len(engine.DatabaseFiles) + 1 {
			t.Run(fmt.Sprint(isLinked, removed), func(t *testing.T) {
				config, requireLinks := linkedArchive(t)
				if !isLinked {
					config.Dir, requireLinks = t.TempDir(), func() {}
				}
				store := load(newOurs(t, config, bank))
				check(items.restoreInto(store, 8))
				check(store.Close())
				check(links.Save(config.Dir))
				archive := filepath.Join(config.Dir, links.Archive)
				check(os.Rename(archive, archive+"-tmp"))
				for _, name := range engine.DatabaseFiles[:removed] {
					check(os.RemoveAll(filepath.Join(config.Dir, name)))
				}

				store = load(newOurs(t, config, bank))
				require.Equal(t, committed, store.LastCommitID())
				require.NoError(t, items.restoreInto(store, 8))
				requireLinks()
				requireArchive(t, store, 8)
			})
		}
	}
}
