package stock

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"time"

	"github.com/pelletier/go-toml/v2"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Options say what to import.
type Options struct {
	// History asks for an archive of all retained heights, and not only the latest.
	History bool
	// From leaves the heights before it out of the history.
	From int64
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
	// The others count only what this run has done.
	VersionsImported int64    `json:"versions_imported"`
	VersionsAsNodes  int64    `json:"versions_as_nodes"`
	StoresResumed    int64    `json:"stores_resumed"`
	Warnings         []string `json:"warnings"`
}

type importer struct {
	Options
	source   Source
	dir      string
	limits   limits
	progress counters
	result   Result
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
	i.result = Result{Version: latest.height, AppHash: latest.appHash.String(), Stores: len(latest.stores), Warnings: []string{}}
	exists, err := memiavl.Exists(i.dir)
	switch {
	case err != nil:
	case i.History:
		err = i.importHistory(ctx, latest, exists)
	case exists:
		err = i.acceptIfFinished(latest)
	default:
		i.result.EarliestVersion, i.result.VersionsImported = latest.height, 1
		if err = i.importFirst(ctx, latest); err == nil {
			err = links.PutBack(i.dir)
		}
	}
	if i.lastWithMemoryStores > 0 {
		i.warn("up to height %d the chain's app hash also covers memory stores, so there a proof holds only up to its store's root", i.lastWithMemoryStores)
	}
	i.result.StoresResumed = i.progress.keptStores.Load()
	return i.result, err
}

func (i *importer) warn(format string, arguments ...any) {
	i.result.Warnings = append(i.result.Warnings, fmt.Sprintf(format, arguments...))
}

func (i *importer) noteImported(commit commitInfo) {
	i.result.VersionsImported++
	if commit.hasMemoryStores {
		i.lastWithMemoryStores = commit.height
	}
}

func (i *importer) settingsWith(overrides map[string]any) (string, error) {
	settings := map[string]any{}
	maps.Copy(settings, i.Settings)
	maps.Copy(settings, overrides)
	// The key is not the library's concern, and an environment variable makes it a string.
	delete(settings, "enable")
	text, err := toml.Marshal(map[string]any{"memiavl": settings})
	return string(text), err
}

// inspect returns the commit info of the version that the database has, if it is the source's state.
func (i *importer) inspect(db *memiavl.DB, latest commitInfo) (commitInfo, error) {
	view, err := db.View()
	if err != nil {
		return commitInfo{}, err
	}
	defer view.Close()
	if view.Version() == 0 {
		return commitInfo{}, i.occupied("it has no block")
	}
	earliest, err := db.EarliestVersion()
	if err != nil {
		return commitInfo{}, err
	}
	i.result.EarliestVersion = int64(earliest)
	commit, err := readCommit(i.source, int64(view.Version()))
	if errors.Is(err, errMissing) || (err == nil && (commit.appHash != view.AppHash() || commit.height > latest.height)) {
		err = i.occupied(fmt.Sprintf("its version %d is none of the source's", view.Version()))
	}
	return commit, err
}

func (i *importer) occupied(why string) error {
	return fmt.Errorf("%s already holds a database, and %s; move it away to import", i.dir, why)
}

func (i *importer) inspectReadOnly(latest commitInfo) (commitInfo, error) {
	db, err := memiavl.Open(i.dir, memiavl.Options{ReadOnly: true})
	if err != nil {
		return commitInfo{}, err
	}
	defer db.Close()
	return i.inspect(db, latest)
}

// acceptIfFinished lets an import be repeated that was killed just as it ended.
func (i *importer) acceptIfFinished(latest commitInfo) error {
	if IsUnfinished(i.dir) {
		return fmt.Errorf("an import with --history into %s has not finished; add --history to go on, or move the directory away", i.dir)
	}
	commit, err := i.inspectReadOnly(latest)
	if err == nil && commit.height != latest.height {
		err = i.occupied(fmt.Sprintf("it is at version %d, not %d", commit.height, latest.height))
	}
	return err
}

func (i *importer) importHistory(ctx context.Context, latest commitInfo, exists bool) (err error) {
	if i.From > latest.height {
		return fmt.Errorf("--from-height %d is after the source's latest height, %d", i.From, latest.height)
	}
	earliest, beyondGap, err := earliestRetained(i.source, latest, i.limits.confirmedHeights)
	if err != nil {
		return err
	}
	if beyondGap > 0 && i.From < earliest {
		i.warn("the source has pruned height %d, and keeps %d single heights before it; those are left out", earliest-1, beyondGap)
	}
	first := max(earliest, i.From)
	if exists {
		err = i.checkResumable(latest, earliest)
	} else if commit, failure := readCommit(i.source, first); failure != nil {
		return failure
	} else if err = i.importFirst(ctx, commit); err == nil {
		i.noteImported(commit)
	}
	if err == nil {
		err = i.catchUp(ctx, latest)
	}
	if errors.Is(err, errMissing) {
		err = fmt.Errorf("%w; if the source was stopped while it pruned, import into an empty directory with --from-height and a later height", err)
	}
	if err == nil && i.result.EarliestVersion != first {
		i.warn("the database already began at height %d, so its history starts there and not at %d", i.result.EarliestVersion, first)
	}
	return err
}

// checkResumable is done before the database is opened as an archive, which it then stays.
func (i *importer) checkResumable(latest commitInfo, earliest int64) error {
	commit, err := i.inspectReadOnly(latest)
	_, noArchive := os.Lstat(filepath.Join(i.dir, links.Archive))
	switch {
	case err != nil:
	case noArchive != nil && !IsUnfinished(i.dir):
		err = i.occupied("no older height can be added to it")
	case commit.height+1 < earliest:
		err = i.occupied(fmt.Sprintf("the source has pruned the heights after its version %d", commit.height))
	}
	return err
}

func (i *importer) catchUp(ctx context.Context, latest commitInfo) (err error) {
	// The source has whatever a power cut takes.
	settings, err := i.settingsWith(map[string]any{"archive": true, "sync": "manual"})
	if err == nil {
		err = links.PutBack(i.dir)
	}
	if err != nil {
		return err
	}
	db, err := memiavl.Open(i.dir, memiavl.Options{Settings: settings})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	if err := links.Forget(i.dir); err != nil {
		return err
	}
	first, err := i.inspect(db, latest)
	if err != nil || (first.height == latest.height && !IsUnfinished(i.dir)) {
		return err
	}
	if err := setUnfinished(i.dir, true); err != nil {
		return err
	}
	if err := i.importLater(ctx, db, first, latest.height); err != nil {
		return err
	}
	// This also syncs the log, and spares the node a replay.
	if err := db.Snapshot(memiavl.SnapshotAuto); err != nil {
		return err
	}
	if _, err := db.Prune(); err != nil {
		return err
	}
	return setUnfinished(i.dir, false)
}
