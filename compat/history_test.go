package compat

import (
	"fmt"
	"strconv"
	"testing"
)

func TestFreshHistoriesGiveTheSameHashes(t *testing.T) {
	for round := range 8 {
		t.Run(strconv.Itoa(round), func(t *testing.T) {
			random, db := newRandom(t), t.TempDir()
			sdk := newChain(t, random, "acc", "bank", "ibc")
			sdk.emptyValues = true
			if round%2 == 1 {
				check(t, sdk.SetInitialVersion(2+random.Int64N(1<<random.IntN(32))))
			}
			// Each stage reopens both stores from their files.
			for stage := range 4 {
				sdk.grow(1+random.IntN(25), sdk.names()...)
				sdk.applyTo(db)
				added := []string{fmt.Sprintf("module%d", stage)}
				sdk.upgrade(added, sdk.names()[:random.IntN(2)])
			}
			verified := memiavl[report](t, nil, "verify", db)
			requireEqual(t, "the recomputed app hash", verified.AppHash, sdk.LastCommitID().Hash)
		})
	}
}
