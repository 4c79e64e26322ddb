package stock

import "slices"

// lastSurplusSingle returns the newest single height that has this many after it, or 0. Only iavl v0
// could keep single heights: since v1, pruning goes from the oldest version on.
func lastSurplusSingle(source Source, latest commitInfo, kept int) (int64, error) {
	var endsOfRuns []int64
	for _, store := range latest.stores {
		var before int64
		err := newTree(source, store.name).scanLegacyRoots(1, latest.height, func(version int64) bool {
			if before > 0 && version > before+1 {
				endsOfRuns = append(endsOfRuns, before)
			}
			before = version
			return true
		})
		if err != nil {
			return 0, err
		}
		if before > 0 && before < latest.height {
			endsOfRuns = append(endsOfRuns, before)
		}
		slices.Sort(endsOfRuns)
		endsOfRuns = slices.Compact(endsOfRuns)
	}
	for position := len(endsOfRuns) - 1; position >= 0; position-- {
		single, err := isSingle(source, endsOfRuns[position])
		if err != nil || (single && kept == 0) {
			return endsOfRuns[position], err
		}
		if single {
			kept--
		}
	}
	return 0, nil
}

// isSingle reports whether a height is retained, and neither of its neighbours.
func isSingle(source Source, height int64) (bool, error) {
	for _, nearby := range []int64{height + 1, height - 1, height} {
		_, err := readRetained(source, nearby)
		if isRetained, err := isSound(err); err != nil || isRetained != (nearby == height) {
			return false, err
		}
	}
	return true, nil
}
