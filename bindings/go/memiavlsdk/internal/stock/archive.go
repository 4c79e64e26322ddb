package stock

import (
	"context"
	"errors"
	"fmt"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// archiver imports a history. It follows the changes from height to height, and crosses each hole by
// importing the whole state of the first readable height behind it.
type archiver struct {
	*importer
	latest commitInfo
	// The heights before it are not wanted.
	first   int64
	search  search
	crossed gapFile
}

func (i *importer) importHistory(ctx context.Context, latest commitInfo, exists bool) (err error) {
	if i.From > latest.height {
		return fmt.Errorf("--from-height %d is after the source's latest height, %d", i.From, latest.height)
	}
	a := &archiver{i, latest, max(i.From, 1), search{source: i.source, limits: i.limits, lastSurplusSingle: i.surplus}, gapFile{dir: i.dir}}
	if !i.History {
		a.first = latest.height
	}
	if exists {
		err = a.extend(ctx)
	} else {
		err = a.begin(ctx)
	}
	i.report(a.crossed.gaps)
	return err
}

func (a *archiver) begin(ctx context.Context) error {
	var skipped gap
	first, err := a.importNextReadable(ctx, a.first, &skipped, a.importFirst)
	if err != nil {
		return err
	}
	a.result.EarliestVersion = first.height
	if skipped.Last = first.height - 1; skipped.First > 0 {
		err = a.crossed.add(skipped)
	}
	if err = errors.Join(err, a.warnOfStart(skipped, first), a.warnOfOlderHeights(ctx, a.first)); err != nil {
		return err
	}
	return a.addLater(ctx, first)
}

func (a *archiver) addLater(ctx context.Context, reached commitInfo) (err error) {
	for err == nil {
		if reached, err = a.follow(ctx, reached); err != nil || reached.height == a.latest.height {
			break
		}
		reached, err = a.cross(ctx, reached)
	}
	return err
}

// extend adds heights at both ends of a database. It changes nothing if that shows to be of another chain.
func (a *archiver) extend(ctx context.Context) error {
	wanted, reached, isConfirmed := a.first, commitInfo{}, true
	err := a.withDatabase(func(db *memiavl.DB) (err error) {
		// The source cannot know where a node has got to since its switch.
		if err = a.noteExtent(db); err == nil && (a.wasUnfinished || a.result.Version <= a.latest.height) {
			reached, err = a.inspectOpen(db, a.latest)
		} else if err == nil {
			isConfirmed, err = a.confirmEarliest(db)
		}
		return err
	})
	switch isBehind := a.result.Version < a.latest.height; {
	case err != nil:
	case a.wasUnfinished:
		err = a.addLater(ctx, reached)
	case isBehind && isArchive(a.dir):
		// A finished archive is only brought up to date, so the flag makes no gap in it.
		a.first = min(a.first, reached.height+1)
		err = a.addLater(ctx, reached)
	case isBehind:
		// CometBFT does not start with a state that is ahead of its blocks.
		a.warn("heights left out: those after %d, which the source has too; only an archive gets later heights", reached.height)
	}
	if err == nil {
		err = a.crossed.load(a.result.Version)
	}
	if err == nil && a.History {
		err = a.addOlder(ctx, isConfirmed && !reached.isUnconfirmed)
	}
	if err != nil {
		return err
	}
	a.first = wanted
	return a.warnOfEarliest(ctx)
}

// warnOfEarliest is for a database that an earlier run has begun, which may have been killed before it
// could say why it began there.
func (a *archiver) warnOfEarliest(ctx context.Context) error {
	earliest := a.result.EarliestVersion
	if earliest < a.From {
		a.warn("the database already began at height %d, so its history starts there and not at %d", earliest, a.From)
	}
	var skipped gap
	first, err := a.search.next(ctx, min(a.first, earliest), earliest, &skipped)
	switch {
	case faultIn(err) != nil:
		// The source has pruned these heights since.
		return nil
	case err != nil:
		return err
	case first.height < earliest:
		if failed, isKnown := a.crossed.before(earliest); isKnown {
			a.warn("%s; to try them again, delete %s", describe([]gap{failed})[0], a.crossed.path())
		} else {
			a.warn("heights left out: those from %d to before %d, which cannot be read", first.height, earliest)
		}
		return nil
	}
	return errors.Join(a.warnOfStart(skipped, first), a.warnOfOlderHeights(ctx, min(a.first, earliest)))
}

// warnOfStart is silent if the source has nothing of the wanted heights before the first imported one.
func (a *archiver) warnOfStart(skipped gap, first commitInfo) error {
	if skipped.Last = first.height - 1; skipped.First > 0 {
		a.result.Warnings = append(a.result.Warnings, describe([]gap{skipped})...)
		return nil
	}
	if first.height <= a.first {
		return nil
	}
	for _, store := range first.stores {
		if has, err := newTree(a.source, store.name).hasRootBefore(store); err != nil {
			return err
		} else if !has {
			continue
		}
		_, err := readRetained(a.source, skipped.Last)
		if found := faultIn(err); found != nil {
			a.warn("heights left out: those up to %d, of which the source has only a part, as after pruning was stopped; %s", skipped.Last, found.cause())
			return nil
		}
		return err
	}
	return nil
}

// importNextReadable imports the whole state of the first readable height from height on.
func (a *archiver) importNextReadable(ctx context.Context, height int64, skipped *gap, importWhole func(context.Context, commitInfo) error) (commitInfo, error) {
	for {
		a.progress.beginSearch()
		commit, err := a.search.next(ctx, height, a.latest.height, skipped)
		if err != nil {
			return commit, adviseOnLatest(err)
		}
		err = importWhole(ctx, commit)
		found := faultIn(err)
		switch {
		case err == nil:
			a.noteImported(commit)
			return commit, nil
		case commit.height == a.latest.height:
			return commit, adviseOnLatest(err)
		case errors.Is(err, errUnexplained):
			return commit, fmt.Errorf("%w, and --from-height %d leaves that height out", err, commit.height+1)
		case found == nil:
			return commit, err
		}
		skipped.note(commit.height, found)
		a.search.suspectAgain(found)
		height = commit.height + 1
	}
}

// cross needs the database to be closed.
func (a *archiver) cross(ctx context.Context, reached commitInfo) (commitInfo, error) {
	skipped := gap{First: reached.height + 1}
	if skipped.First < a.first {
		skipped.Causes = []string{fmt.Sprintf("the import was told to go on at height %d, by --from-height or for lack of --history", a.first)}
	}
	if reached.isUnconfirmed {
		skipped.Causes = append(skipped.Causes, fmt.Sprintf("the source lacks height %d, so nothing shows that it is of the same chain", reached.height))
	}
	next, err := a.importNextReadable(ctx, max(skipped.First, a.first), &skipped, func(ctx context.Context, commit commitInfo) error {
		skipped.Last = commit.height - 1
		return a.importAfterGap(ctx, reached, commit, func() error { return a.crossed.add(skipped) })
	})
	if faultIn(err) != nil {
		err = fmt.Errorf("%w; %s keeps what is imported, up to height %d, for the next run", err, a.dir, reached.height)
	}
	return next, err
}

// follow commits the heights after reached until it meets a hole, and ends the import if there is none.
func (a *archiver) follow(ctx context.Context, reached commitInfo) (_ commitInfo, err error) {
	// The source has whatever a power cut takes.
	settings, err := libconfig.Encode(a.Settings, map[string]any{"archive": true, "sync": "manual"})
	if err == nil {
		err = links.PutBack(a.dir)
	}
	if err != nil {
		return reached, err
	}
	db, err := memiavl.Open(a.dir, memiavl.Options{Settings: settings})
	if err != nil {
		return reached, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	// Another writer may have had the lock meanwhile.
	if reached, err = a.inspectOpen(db, a.latest); err == nil {
		err = errors.Join(links.Forget(a.dir), a.crossed.load(reached.height))
	}
	if err != nil {
		return reached, err
	}
	if isUnfinished, err := memiavl.IsImporting(a.dir); err != nil || (reached.height == a.latest.height && !isUnfinished) {
		return reached, err
	}
	if err := memiavl.SetImporting(a.dir, true); err != nil || reached.isUnconfirmed || reached.height+1 < a.first {
		return reached, err
	}
	reached, err = a.importLater(ctx, db, reached, a.latest.height)
	if found := faultIn(err); found != nil || mayBeDamage(err) {
		// Whether the next height is readable as a whole is for cross to find out.
		a.search.suspectAgain(found)
		return reached, nil
	} else if err != nil {
		return reached, err
	}
	// This also syncs the log, and spares the node a replay.
	if err := db.Snapshot(memiavl.SnapshotAuto); err != nil {
		return reached, err
	}
	if _, err := db.Prune(); err != nil {
		return reached, err
	}
	return reached, memiavl.SetImporting(a.dir, false)
}
