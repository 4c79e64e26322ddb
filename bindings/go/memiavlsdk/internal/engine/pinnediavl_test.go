//go:build go1.25

package engine

import (
	"log/slog"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReplacedIAVLIsFoundInTheBuild(t *testing.T) {
	for version, isEarly := range map[string]bool{
		"v0.20.1": true, "v1.0.1": true, "v1.1.2": true, "v1.1.2-fork.1": true, "v1.1.3-0.20240409000000-0123456789ab": true,
		"v1.1.3": false, "v1.1.10": false, "v1.2.0": false, "v0.0.0-20240409000000-0123456789ab": false, "(devel)": false,
	} {
		build := must(debug.ParseBuildInfo("dep\tgithub.com/cosmos/ics23/go\tv0.11.0\t\n" +
			"dep\tgithub.com/cosmos/iavl\tv1.2.2\n=>\texample.com/iavl\t" + version + "\t\n"))
		require.Equal(t, isEarly, earlyHashingIAVL(build) == version, version)
	}
	require.Empty(t, earlyHashingIAVL(nil))
	require.Empty(t, newEngine(t, Config{}).pinnedIAVL)
}

type adding struct {
	noUpgrades
	name string
}

func (a adding) IsAdded(name string) bool { return name == a.name }

func TestPinnedIAVLIsNamedAtTheStartAndAtEachLateStore(t *testing.T) {
	for _, initial := range []int64{1, 50} {
		var logged strings.Builder
		e := newEngine(t, Config{Logger: slog.New(slog.NewTextHandler(&logged, nil))})
		e.pinnedIAVL = "v1.1.2"
		check(load(e).setInitialVersion(initial))
		require.Contains(t, logged.String(), "built with iavl 1.1.2 or older")
		commitBlocks(e, 2)
		require.Equal(t, initial > 1, strings.Contains(logged.String(), "height=50 stores=[bank] iavl=v1.1.2"))
		require.Equal(t, initial > 1, strings.Contains(logged.String(), "level=ERROR"))

		logged.Reset()
		e.Mount(name("added"), IAVL, func(bool) (any, error) { return nil, nil })
		check(e.Load(0, adding{name: "added"}))
		commitBlocks(e, 2)
		require.Equal(t, 1, strings.Count(logged.String(), "level=ERROR"))
		require.Contains(t, logged.String(), "stores=[added] iavl=v1.1.2")
	}
}
