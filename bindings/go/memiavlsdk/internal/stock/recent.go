package stock

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// With this directory in it, the library takes a database for a leftover, which the next import clears.
const discardedMark = "__restoring"

// importRecent imports the last heights without an archive. Only an archive can have a gap, so it
// begins again behind each hole.
func (i *importer) importRecent(ctx context.Context, latest commitInfo, exists bool) error {
	// A finished database may be a node's, which must neither lose heights nor get ahead of CometBFT.
	if exists && !i.wasUnfinished {
		return i.importLatest(ctx, latest, exists)
	}
	// What an earlier run has imported stays, whatever this one was asked for.
	var reached commitInfo
	keepsEarlier := exists && !i.IsNodes
	if keepsEarlier {
		var err error
		if reached, err = i.inspect(latest); err != nil {
			return err
		}
		i.Recent = max(i.Recent, uint32(latest.height-i.result.EarliestVersion))
	}
	first, err := i.firstRecent(ctx, latest)
	if err != nil {
		return err
	}
	if keepsEarlier && (reached.isUnconfirmed || reached.height+1 < first) {
		return i.occupied(fmt.Sprintf("the source's heights do not follow its version %d", reached.height))
	}
	a := &archiver{importer: i, latest: latest, search: search{source: i.source, limits: i.limits}}
	for isDone := false; !isDone; exists = false {
		if !exists {
			i.result.VersionsImported, i.result.VersionsAsNodes, i.lastWithMemoryStores = 0, 0, 0
			begun, err := a.importNextReadable(ctx, first, &gap{}, i.importFirst)
			if errors.Is(err, errUnexplained) && begun.height < latest.height {
				first = begun.height + 1
				continue
			} else if err != nil {
				return err
			}
		}
		reached, err := a.followRecent(ctx, first)
		if err != nil {
			return err
		}
		first, isDone = max(first, reached+1), reached == latest.height
	}
	return errors.Join(links.PutBack(i.dir), i.warnOfOlderHeights(ctx, i.result.EarliestVersion))
}

// firstRecent returns the oldest wanted height from which the source has all roots.
func (i *importer) firstRecent(ctx context.Context, latest commitInfo) (int64, error) {
	first := latest.height
	for ; first > max(1, latest.height-int64(i.Recent)) && ctx.Err() == nil; first-- {
		_, err := readRetained(i.source, first-1)
		if isRetained, err := isSound(err); !isRetained {
			return first, err
		}
	}
	return first, ctx.Err()
}

// followRecent commits the heights up to the latest, and ends the import. If it returns an older
// height, a hole follows that, and the database is discarded.
func (a *archiver) followRecent(ctx context.Context, first int64) (_ int64, err error) {
	settings, err := libconfig.Encode(a.Settings, map[string]any{"archive": false, "sync": "manual", "keep-versions": a.Recent})
	if err == nil {
		// The other link would make it an archive.
		err = links.PutBackOne(a.dir, links.Index)
	}
	if err != nil {
		return 0, err
	}
	db, err := memiavl.Open(a.dir, memiavl.Options{Settings: settings})
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	reached, err := a.inspectOpen(db, a.latest)
	if err == nil && !reached.isUnconfirmed && reached.height+1 >= first {
		if err = memiavl.SetImporting(a.dir, true); err == nil {
			reached, err = a.importLater(ctx, db, reached, a.latest.height)
		}
	}
	if err != nil && faultIn(err) == nil && !mayBeDamage(err) {
		return 0, err
	}
	if reached.height == 0 {
		return 0, err
	}
	if reached.height < a.latest.height {
		a.search.suspectAgain(faultIn(err))
		return reached.height, discard(a.dir)
	}
	if err := db.Sync(); err != nil {
		return 0, err
	}
	if err := a.noteExtent(db); err != nil {
		return 0, err
	}
	return reached.height, memiavl.SetImporting(a.dir, false)
}

// discard needs the database to be open, so that it is no other import's.
func discard(dir string) error {
	mark := filepath.Join(dir, discardedMark)
	if err := os.Mkdir(mark, 0o777); err != nil {
		return err
	}
	return links.SyncParent(mark)
}

// clearDiscarded removes the part of a discarded database that the library would take for a user's files.
func clearDiscarded(dir string) error {
	if _, notDiscarded := os.Lstat(filepath.Join(dir, discardedMark)); notDiscarded != nil {
		return nil
	}
	return os.RemoveAll(filepath.Join(dir, links.Index))
}

func isArchive(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, links.Archive))
	return err == nil
}
