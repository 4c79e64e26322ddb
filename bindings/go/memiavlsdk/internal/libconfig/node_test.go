package libconfig

import (
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestKeptHeightsAreThoseOfTheNode(t *testing.T) {
	home := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(home, "config"), 0o700))
	const archive, custom = "an archive", "pruning = 'custom'\npruning-keep-recent = "
	for text, expected := range map[string]any{
		"":                                    362_880,
		"\ufeffPruning = 'Everything'\r\n":    2,
		custom + "'100'":                      100,
		custom + "2":                          2,
		custom + "4294967296":                 math.MaxUint32,
		custom + "1":                          "at least 2",
		custom + "'many'":                     "at least 2",
		"pruning = 'some'":                    `pruning is "some"`,
		"pruning = 'nothing'":                 archive,
		"[memiavl]\narchive = 'true'":         archive,
		"[memiavl]\nkeep-versions = ''":       362_880,
		"[memiavl]\nkeep-versions = 5":        1_000,
		"[memiavl]\nkeep-versions = 'x'":      "must be a number",
		"[memiavl]\nkeep-recent = 4294967295": math.MaxUint32,

		"pruning = 'nothing'\n[memiavl]\nkeep_versions = '7000'":      7_000,
		"[memiavl]\nsnapshot-keep-recent = 3\nsnapshot-interval = 50": 150,
		"[memiavl]\nkeep-recent = 2\nincremental-interval = 0":        100_000,
	} {
		require.NoError(t, os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(text), 0o600))
		node, err := NodeOf(filepath.Join(home, "data", "memiavl.db"))
		require.NoError(t, err)
		heights, isArchive, err := node.KeptHeights()
		if why, isText := expected.(string); isText && why != archive {
			require.ErrorContains(t, err, why, text)
			continue
		}
		require.NoError(t, err, text)
		require.Equal(t, expected == archive, isArchive, text)
		if !isArchive {
			require.EqualValues(t, expected, heights, text)
		}
	}
}
