package stock

import (
	"encoding/binary"
	"errors"
	"sort"
)

// isRetained reports whether a height has its commit info and all its roots.
func isRetained(source Source, height int64) (bool, error) {
	commit, err := readCommit(source, height)
	for i := 0; err == nil && i < len(commit.stores); i++ {
		if store := commit.stores[i]; store.root != emptyRoot {
			err = newTree(source, store.name).root(&node{}, store)
		}
	}
	if errors.Is(err, errMissing) {
		return false, nil
	}
	return err == nil, err
}

// earliestRetained returns the first of the heights that are retained without a gap up to the latest,
// and how many before those are retained too. A database has no versions with gaps between them.
func earliestRetained(source Source, latest commitInfo, confirmed int64) (earliest, beyondGap int64, err error) {
	// Since iavl v1, pruning goes from the oldest version on. Before, it could keep every Nth.
	var floor int64
	for _, store := range latest.stores {
		gap, before, err := lastLegacyGap(source, store.name)
		if err != nil {
			return 0, 0, err
		}
		if gap > floor && gap < latest.height {
			floor, beyondGap = gap, before
		}
	}
	has := func(height int64) bool {
		retained, failure := isRetained(source, height)
		err = errors.Join(err, failure)
		return retained
	}
	for floor >= earliest && err == nil {
		first := floor + 1
		earliest = first + int64(sort.Search(int(latest.height-first), func(offset int) bool { return has(first + int64(offset)) }))
		// A pruned height still has its roots if its stores were tiny then, or were deleted later.
		for height := min(earliest+confirmed, latest.height-1); height > earliest && floor < earliest; height-- {
			if !has(height) {
				floor = height
			}
		}
	}
	return earliest, beyondGap, err
}

// lastLegacyGap returns the last height between the legacy roots of a store that is not retained,
// and the number of roots before it.
func lastLegacyGap(source Source, store string) (gap, before int64, err error) {
	var last, count int64
	scanErr := newTree(source, store).scan([]byte{legacyRootPrefix}, []byte{legacyRootPrefix + 1}, func(key, _ []byte) bool {
		if len(key) != len(legacyRootKey(0)) {
			return true
		}
		version := int64(binary.BigEndian.Uint64(key[1:]))
		if count > 0 && version != last+1 {
			// The store may also have been deleted for a while.
			var retained bool
			if retained, err = isRetained(source, version-1); !retained {
				gap, before = version-1, count
			}
		}
		last, count = version, count+1
		return err == nil
	})
	return gap, before, errors.Join(err, scanErr)
}
