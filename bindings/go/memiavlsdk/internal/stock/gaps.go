package stock

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// gap is a run of heights that an import has left out.
type gap struct {
	// First is 0 before the first imported height, as long as the source has nothing of those heights.
	// It is Last+1 if only the changes that lead to that height are lost.
	First, Last int64
	Causes      []string
}

func (g *gap) note(height int64, found *fault) {
	if g.First == 0 && found.isAbsence() {
		return
	}
	if g.First == 0 {
		g.First = height
	}
	if cause := found.cause(); !slices.Contains(g.Causes, cause) {
		g.Causes = append(g.Causes, cause)
	}
}

func (g gap) heights() string {
	if g.First == g.Last {
		return fmt.Sprint(g.First)
	}
	return fmt.Sprintf("%d to %d", g.First, g.Last)
}

// describe gives one warning for all gaps that have the same causes.
func describe(gaps []gap) (warnings []string) {
	var causes []string
	heights := map[string][]string{}
	for _, g := range gaps {
		if g.First > g.Last {
			warning := fmt.Sprintf("height %d does not follow from the one before it, so it is imported without its changes", g.First)
			warnings = append(warnings, strings.Join(append([]string{warning}, g.Causes...), "; "))
			continue
		}
		cause := strings.Join(g.Causes, "; ")
		if heights[cause] == nil {
			causes = append(causes, cause)
		}
		heights[cause] = append(heights[cause], g.heights())
	}
	for _, cause := range causes {
		warnings = append(warnings, fmt.Sprintf("heights left out: %s; %s", strings.Join(heights[cause], ", "), cause))
	}
	return warnings
}

// gapFile lets each run warn of the gaps of the earlier ones, which may have been killed before they could.
// It is only a report: the database has its own record of lost blocks.
type gapFile struct {
	dir  string
	gaps []gap
}

func (f *gapFile) path() string { return filepath.Join(f.dir, "__import-gaps") }

// load forgets the gaps that a database at this height has not crossed.
func (f *gapFile) load(height int64) error {
	text, err := os.ReadFile(f.path())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := json.Unmarshal(text, &f.gaps); err != nil {
		return fmt.Errorf("%s is damaged: %w; remove it, since it only has the causes of the gaps", f.path(), err)
	}
	count := len(f.gaps)
	if f.gaps = slices.DeleteFunc(f.gaps, func(g gap) bool { return g.Last >= height }); len(f.gaps) == count {
		return nil
	}
	return f.save()
}

// before returns the heights that an import has found unreadable before its first.
func (f *gapFile) before(first int64) (gap, bool) {
	position := slices.IndexFunc(f.gaps, func(g gap) bool { return g.Last == first-1 && g.First <= g.Last })
	if position < 0 {
		return gap{}, false
	}
	return f.gaps[position], true
}

// add must come before the database crosses the gap. It replaces what is known of the same heights.
func (f *gapFile) add(gaps ...gap) error {
	if len(gaps) == 0 {
		return nil
	}
	for _, g := range gaps {
		f.gaps = append(slices.DeleteFunc(f.gaps, func(known gap) bool { return known.Last == g.Last }), g)
	}
	return f.save()
}

func (f *gapFile) save() error {
	file, err := os.Create(f.path() + "-tmp")
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(f.gaps), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), f.path()); err != nil {
		return err
	}
	return links.SyncParent(f.path())
}
