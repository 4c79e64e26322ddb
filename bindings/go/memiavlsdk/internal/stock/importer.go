package stock

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Options say what to import.
type Options struct {
	// History asks for an archive of all readable heights, and not only the latest. A database that
	// exists gets those before its earliest.
	History bool
	// From leaves the heights before it out of the history.
	From int64
	// Recent asks, without History, for so many heights before the latest too. No archive results. If the
	// source cannot give one of them, only those after it are imported.
	//
	// Such an import is unfinished while memiavl.IsImporting(dir) is true, whether or not memiavl.Exists(dir).
	// The directory may then open at an older height. So the caller must ask before it opens the database,
	// and call Import again instead. The mark does not tell who has begun the import.
	Recent uint32
	// IsNodes marks the import that a node runs as it starts. That one is short, so it may drop what an
	// earlier run has left and begin again.
	IsNodes bool
	// Settings is the [memiavl] table of app.toml.
	Settings map[string]any
	// Progress, unless nil, gets a line of text at each Interval.
	Progress func(string)
	Interval time.Duration
}

// Result is what the database holds after an import.
type Result struct {
	Version         int64  `json:"version"`
	AppHash         string `json:"app_hash"`
	EarliestVersion int64  `json:"earliest_version"`
	Stores          int    `json:"stores"`
	Archive         bool   `json:"archive"`
	// The heights between EarliestVersion and Version that the database lacks.
	LostHeights []Heights `json:"lost_heights"`
	// These three count only what this run has done.
	VersionsImported int64 `json:"versions_imported"`
	VersionsAsNodes  int64 `json:"versions_as_nodes"`
	StoresResumed    int64 `json:"stores_resumed"`
	// Empty only if the database has every height that the source has.
	Warnings []string `json:"warnings"`
}

// Heights are those from First to Last, with both.
type Heights struct {
	First int64 `json:"first"`
	Last  int64 `json:"last"`
}

type importer struct {
	Options
	source   Source
	dir      string
	limits   limits
	progress counters
	result   Result
	// See search.lastSurplusSingle.
	surplus func() (int64, error)
	// Whether an earlier import with history has left its mark.
	wasUnfinished bool
	// What the database had lost when it was last opened.
	lost [][2]uint32
	// The last imported height whose app hash covers memory stores.
	lastWithMemoryStores int64
}

// Import brings the source's state into the database at dir, and checks every root against the
// commit info. After a failure or a kill, the same call goes on with what is left.
func Import(ctx context.Context, source Source, dir string, options Options) (Result, error) {
	return (&importer{Options: options, source: source, dir: dir, limits: defaultLimits()}).run(ctx)
}

func (i *importer) run(ctx context.Context) (Result, error) {
	if i.Progress != nil {
		defer every(i.Interval, func() { i.Progress(i.progress.String()) })()
	}
	latest, err := latestCommit(i.source)
	if err != nil {
		return Result{}, err
	}
	i.result = Result{Version: latest.height, AppHash: latest.appHash.String(), Stores: len(latest.stores), LostHeights: []Heights{}, Warnings: []string{}}
	i.surplus = sync.OnceValues(func() (int64, error) { return lastSurplusSingle(i.source, latest, i.limits.singleHeights) })
	exists, err := memiavl.Exists(i.dir)
	if err == nil {
		err = i.completeJoin()
	}
	if err == nil {
		i.wasUnfinished, err = memiavl.IsImporting(i.dir)
	}
	hasArchive, isResumed := exists && isArchive(i.dir), exists && i.wasUnfinished
	switch {
	case err != nil:
	case i.History:
		err = i.importHistory(ctx, latest, exists)
	case !hasArchive && (i.Recent > 0 || isResumed):
		err = i.importRecent(ctx, latest, exists)
	case isResumed && i.Recent > 0:
		err = fmt.Errorf("%s holds an archive whose import has not finished; finish it with --history, or empty that directory", i.dir)
	case isResumed:
		err = i.importHistory(ctx, latest, exists)
	default:
		err = i.importLatest(ctx, latest, exists)
	}
	if i.lastWithMemoryStores > 0 {
		i.warn("up to height %d the chain's app hash also covers memory stores, so there a proof holds only up to its store's root", i.lastWithMemoryStores)
	}
	_, noRecord := os.Stat(filepath.Join(i.dir, links.Archive, "record"))
	i.result.Archive = noRecord == nil
	i.result.StoresResumed = i.progress.keptStores.Load()
	return i.result, err
}

func (i *importer) warn(format string, arguments ...any) {
	i.result.Warnings = append(i.result.Warnings, fmt.Sprintf(format, arguments...))
}

// report takes the lost heights from the database, and only their causes from the crossed gaps.
func (i *importer) report(crossed []gap) {
	var gaps []gap
	for _, lost := range i.lost {
		g := gap{int64(lost[0]), int64(lost[1]), []string{"the database has lost them, or an earlier run has left them out"}}
		for _, known := range crossed {
			if known.First == g.First && known.Last == g.Last {
				g = known
			}
		}
		gaps, i.result.LostHeights = append(gaps, g), append(i.result.LostHeights, Heights{g.First, g.Last})
	}
	for _, g := range crossed {
		if g.First > g.Last {
			gaps = append(gaps, g)
		}
	}
	i.result.Warnings = append(i.result.Warnings, describe(gaps)...)
}

func (i *importer) noteImported(commit commitInfo) {
	i.result.Version, i.result.AppHash, i.result.Stores = commit.height, commit.appHash.String(), len(commit.stores)
	i.result.VersionsImported++
	if commit.hasMemoryStores {
		i.lastWithMemoryStores = commit.height
	}
}

// noteExtent puts what the database has into the result.
func (i *importer) noteExtent(db *memiavl.DB) error {
	view, err := db.View()
	if err != nil {
		return err
	}
	defer view.Close()
	if view.Version() == 0 {
		return i.occupied("it has no block")
	}
	stores, err := view.Stores()
	if err != nil {
		return err
	}
	earliest, err := db.EarliestVersion()
	if err != nil {
		return err
	}
	i.result.Version, i.result.AppHash = int64(view.Version()), view.AppHash().String()
	i.result.EarliestVersion, i.result.Stores = int64(earliest), len(stores)
	i.lost, err = db.LostVersions()
	return err
}

// inspectOpen returns the commit info of the version that the database has, if it is the source's state.
func (i *importer) inspectOpen(db *memiavl.DB, latest commitInfo) (commitInfo, error) {
	if err := i.noteExtent(db); err != nil {
		return commitInfo{}, err
	}
	version := i.result.Version
	commit, err := readCommit(i.source, version)
	// A source that has state synced since can still finish an import.
	if found := faultIn(err); found != nil && found.kind == noCommitInfo && i.wasUnfinished && version < latest.height {
		return commitInfo{height: version, isUnconfirmed: true}, nil
	}
	if faultIn(err) != nil || (err == nil && (commit.appHash.String() != i.result.AppHash || commit.height > latest.height)) {
		err = i.occupied(fmt.Sprintf("its version %d is none of the source's", version))
	}
	return commit, err
}

func (i *importer) occupied(why string) error {
	return fmt.Errorf("%s already holds a database, and %s; move it away to import", i.dir, why)
}

// withDatabase opens it for reading, which a running node allows.
func (i *importer) withDatabase(read func(*memiavl.DB) error) error {
	db, err := memiavl.Open(i.dir, memiavl.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return read(db)
}

func (i *importer) inspect(latest commitInfo) (commit commitInfo, err error) {
	err = i.withDatabase(func(db *memiavl.DB) error {
		commit, err = i.inspectOpen(db, latest)
		return err
	})
	return commit, err
}

func (i *importer) importLatest(ctx context.Context, latest commitInfo, exists bool) error {
	if exists {
		// An import that was killed just as it ended can be repeated.
		if commit, err := i.inspect(latest); err != nil {
			return err
		} else if commit.height != latest.height {
			return i.occupied(fmt.Sprintf("it is at version %d, not %d", commit.height, latest.height))
		}
		earlier := gapFile{dir: i.dir}
		if err := earlier.load(latest.height); err != nil {
			return err
		}
		i.report(earlier.gaps)
		return i.warnOfOlderHeights(ctx, i.result.EarliestVersion)
	}
	if err := i.warnOfOlderHeights(ctx, latest.height); err != nil {
		return err
	}
	if err := i.importFirst(ctx, latest); err != nil {
		return adviseOnLatest(err)
	}
	i.result.EarliestVersion, i.result.VersionsImported = latest.height, 1
	return links.PutBack(i.dir)
}

// warnOfOlderHeights is for those that the operator has not asked for.
func (i *importer) warnOfOlderHeights(ctx context.Context, first int64) error {
	found, err := (&search{source: i.source, limits: i.limits}).findsAny(ctx, 1, first-1)
	if found {
		i.warn("heights left out: those before %d, which the source has too; --history without --from-height adds them", first)
	}
	return err
}
