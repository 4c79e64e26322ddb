package engine

import (
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
)

// iavl 1.0.0 to 1.1.2 hash the first block of a store as version 1, whatever its version is. Our
// go.mod asks for a later one, but a chain's replace line overrules that.

// earlyHashingIAVL returns the version of such an iavl in a build, or "".
func earlyHashingIAVL(build *debug.BuildInfo) string {
	if build == nil {
		return ""
	}
	for _, module := range build.Deps {
		if module.Path != "github.com/cosmos/iavl" {
			continue
		}
		if module.Replace != nil {
			module = module.Replace
		}
		// A directory has no version, and the v0.0.0 of an untagged fork tells nothing.
		numbers := make([]int, 3)
		_, err := fmt.Sscanf(module.Version, "v%d.%d.%d", &numbers[0], &numbers[1], &numbers[2])
		isOld := slices.Compare(numbers, []int{1, 1, 2}) <= 0 || strings.HasPrefix(module.Version, "v1.1.3-")
		if err == nil && isOld && slices.Max(numbers) > 0 {
			return module.Version
		}
	}
	return ""
}

func (e *Engine) warnOfPinnedIAVL() {
	if e.pinnedIAVL != "" {
		e.config.Logger.Warn("this chain is built with iavl 1.1.2 or older, which hashes a new store unlike later releases and memiavl; "+
			"the chain must raise it before an upgrade adds or renames a store", "iavl", e.pinnedIAVL)
	}
}

// reportPinnedIAVL is for stores that begin at a version above 1. It is no refusal: the hashes
// agree if they stay empty in that block, or if all nodes run memiavl.
func (e *Engine) reportPinnedIAVL(version uint32, stores []addedStore) {
	if e.pinnedIAVL == "" || version <= 1 || len(stores) == 0 {
		return
	}
	var names []string
	for _, store := range stores {
		names = append(names, store.name)
	}
	e.config.Logger.Error("if this block writes to its new stores, this node's app hash will differ from that of nodes on the stock store, "+
		"because their iavl hashes such a block as version 1; this node must then run the stock store",
		"height", version, "stores", names, "iavl", e.pinnedIAVL)
}
