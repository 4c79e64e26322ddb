//go:build go1.25

package replica

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"memiavl/bindings/go/memiavl"
)

func binaryFor(t *testing.T, stores []string, handlers ...string) *upgrades {
	return &upgrades{
		mounted: stores, infoFile: filepath.Join(t.TempDir(), "data", "upgrade-info.json"),
		hasHandler: func(name string) bool { return slices.Contains(handlers, name) },
	}
}

func checkAt(t *testing.T, u *upgrades, db *memiavl.DB, version uint32) error {
	view, err := db.ViewAt(version)
	require.NoError(t, err)
	defer view.Close()
	return u.check(view)
}

// upgradedTwice plans v2 at height 1 for 3, and v3 is done at 5. No store changes.
func upgradedTwice(t *testing.T) *memiavl.DB {
	db, _ := newDatabase(t)
	planned := protowire.AppendString(protowire.AppendTag(nil, planName, protowire.BytesType), "v2")
	planned = protowire.AppendVarint(protowire.AppendTag(planned, planHeight, protowire.VarintType), 3)
	planned = protowire.AppendString(protowire.AppendTag(planned, planInfo, protowire.BytesType), "where to get it")
	doneAt := func(height uint64, name string) []byte {
		return append(binary.BigEndian.AppendUint64([]byte{doneKey}, height), name...)
	}
	commit(t, db, upgradeStore, []byte{planKey}, planned)
	commit(t, db, upgradeStore, []byte{doneKey + 1}, []byte("a module's version"))
	commit(t, db, upgradeStore, doneAt(3, "v2"), []byte{1})
	commit(t, db, upgradeStore, []byte{planKey}, nil)
	commit(t, db, upgradeStore, doneAt(5, "v3"), []byte{1})
	return db
}

func TestAnOldBinaryStopsAtTheUpgradeAndNamesIt(t *testing.T) {
	db := upgradedTwice(t)
	for height, expected := range map[uint32]string{
		3: `{"name":"v2","height":3,"info":"where to get it"}`,
		// A jump over both needs the last binary.
		5: `{"name":"v3","height":5}`,
	} {
		old := binaryFor(t, []string{upgradeStore})
		require.NoError(t, checkAt(t, old, db, 2))
		require.NoFileExists(t, old.infoFile)
		require.ErrorContains(t, checkAt(t, old, db, height), "NEEDED at height")
		written, err := os.ReadFile(old.infoFile)
		require.NoError(t, err)
		require.JSONEq(t, expected, string(written))
	}
}

func TestANewBinaryFitsOnlyFromItsUpgradeOn(t *testing.T) {
	db, next := upgradedTwice(t), binaryFor(t, []string{upgradeStore}, "v2")
	for height, isUpgradeNext := range map[uint32]bool{1: false, 2: true} {
		var tooNew *tooNewError
		require.ErrorAs(t, checkAt(t, next, db, height), &tooNew)
		require.Equal(t, isUpgradeNext, tooNew.isUpgradeNext)
	}
	require.NoError(t, checkAt(t, next, db, 4))
}

func TestWithoutTheKeeperAnyNewUpgradeStops(t *testing.T) {
	db, u := upgradedTwice(t), binaryFor(t, []string{upgradeStore})
	u.hasHandler = nil
	require.NoError(t, checkAt(t, u, db, 4))
	require.ErrorContains(t, checkAt(t, u, db, 5), `UPGRADE "v3" NEEDED at height: 5`)
}

func TestADamagedPlanIsAnError(t *testing.T) {
	db, _ := newDatabase(t)
	commit(t, db, upgradeStore, []byte{planKey}, []byte{0x0a, 9, 'v'})
	require.ErrorContains(t, checkAt(t, binaryFor(t, []string{upgradeStore}), db, 1), "cannot read the chain's upgrades")
}
