package main

import (
	"fmt"
	"slices"
	"strings"
)

// setup is one way to run a node.
type setup struct {
	Name    string
	Memiavl bool
	// Settings are further lines under [memiavl] in app.toml.
	Settings string
	GOGC     int
}

var (
	stock = setup{Name: "stock", GOGC: 100}
	// ours is the setup that the others are compared with.
	ours = setup{Name: "memiavl", Memiavl: true, GOGC: 100}

	allSetups = []setup{
		stock,
		ours,
		{Name: "sdk-branches", Memiavl: true, Settings: "sdk-branches = true", GOGC: 100},
		{Name: "gogc-400", Memiavl: true, GOGC: 400},
	}
)

// genesisSetup returns the setup whose genesis state this one starts from.
func (s setup) genesisSetup() setup {
	if s.Memiavl {
		return ours
	}
	return stock
}

func setupNames() string {
	var names []string
	for _, s := range allSetups {
		names = append(names, s.Name)
	}
	return strings.Join(names, ",")
}

func findSetups(names string) (found []setup, err error) {
	for name := range strings.SplitSeq(names, ",") {
		index := slices.IndexFunc(allSetups, func(s setup) bool { return s.Name == name })
		if index < 0 {
			return nil, fmt.Errorf("there is no setup %q; choose from %s", name, setupNames())
		}
		if !slices.Contains(found, allSetups[index]) {
			found = append(found, allSetups[index])
		}
	}
	return found, nil
}
