package stock

import (
	"context"
	"sort"
	"strconv"
	"strings"
)

// search finds the heights that are worth an import of their whole state. It reads little of each.
type search struct {
	source Source
	limits limits
	// Single heights up to this one are left out. Nil for none.
	lastSurplusSingle func() (int64, error)
	// The last fault below a root. The next heights most likely have it too.
	suspect *fault
}

// next returns the first such height from height to last, or else the fault of last. It notes in skipped
// why it has passed over the others.
func (s *search) next(ctx context.Context, height, last int64, skipped *gap) (commitInfo, error) {
	for ctx.Err() == nil {
		commit, err := s.check(ctx, height)
		found := faultIn(err)
		if found == nil {
			return commit, err
		}
		if skipped.note(height, found); height >= last {
			return commit, err
		}
		switch found.kind {
		case noCommitInfo:
			height, err = nextCommitInfo(ctx, s.source, height+1, last)
		case noRoot:
			height, err = s.nextWithRoot(commit, found.store, last)
		default:
			height, err = height+1, nil
		}
		if err != nil {
			return commitInfo{}, err
		}
	}
	return commitInfo{}, ctx.Err()
}

// findsAny reports whether a height from first to last seems readable.
func (s *search) findsAny(ctx context.Context, first, last int64) (bool, error) {
	if first > last {
		return false, nil
	}
	// This nearly always spares the scan of a pruned store.
	_, err := readRetained(s.source, last)
	if faultIn(err) != nil {
		_, err = s.next(ctx, first, last, &gap{})
	}
	return isSound(err)
}

func isSound(err error) (bool, error) {
	if faultIn(err) != nil {
		return false, nil
	}
	return err == nil, err
}

func (s *search) suspectAgain(found *fault) {
	if found != nil && found.near != nil {
		s.suspect = found
	}
}

func (s *search) check(ctx context.Context, height int64) (commitInfo, error) {
	commit, err := readRetained(s.source, height)
	if err == nil && s.lastSurplusSingle != nil {
		err = s.refuseSurplus(height)
	}
	if err != nil || s.suspect == nil {
		return commit, err
	}
	// It goes on behind the suspect, because faults come in numbers and often heal in key order.
	if store, exists := commit.store(s.suspect.store); exists {
		nearby := audit{tree: newTree(s.source, store.name), from: s.suspect.near, branches: s.limits.auditedBranches}
		err = inStore(store.name, height, nearby.run(ctx, store))
	}
	s.suspect = nil
	s.suspectAgain(faultIn(err))
	return commit, err
}

// refuseSurplus asks for the last such height only at a single one, because that scans all legacy roots.
func (s *search) refuseSurplus(height int64) error {
	if single, err := isSingle(s.source, height); !single {
		return err
	}
	if last, err := s.lastSurplusSingle(); err != nil || height > last {
		return err
	}
	return &fault{kind: surplusSingle}
}

// Retains reports whether the source has all roots of a height.
func Retains(source Source, height int64) bool {
	_, err := readRetained(source, height)
	return err == nil
}

// readRetained returns a height's commit info, and a fault unless all its roots are there.
func readRetained(source Source, height int64) (commitInfo, error) {
	commit, err := readCommit(source, height)
	if err != nil {
		return commit, err
	}
	for _, store := range commit.stores {
		if store.root == emptyRoot {
			continue
		}
		failure := inStore(store.name, height, newTree(source, store.name).root(&node{}, store))
		// One missing root shows that the height is pruned, whatever is left of its other stores.
		if found := faultIn(failure); failure != nil && (found == nil || found.kind == noRoot) {
			return commit, failure
		} else if err == nil {
			err = failure
		}
	}
	return commit, err
}

// nextWithRoot returns the first height after commit at which a store has a root or is deleted, or else last.
func (s *search) nextWithRoot(commit commitInfo, name string, last int64) (int64, error) {
	store, _ := commit.store(name)
	first, offset := commit.height+1, commit.height-store.version
	version, err := newTree(s.source, name).nextRoot(first-offset, last-1-offset)
	isGoneAt := func(height int64) bool {
		later, failure := readCommit(s.source, height)
		if _, failed := isSound(failure); err == nil {
			err = failed
		}
		same, exists := later.store(name)
		return !exists || same.version != height-offset
	}
	next := min(max(version+offset, first), last)
	if err == nil && next > first && isGoneAt(next-1) {
		next = first + int64(sort.Search(int(next-1-first), func(i int) bool { return isGoneAt(first + int64(i)) }))
	}
	return next, err
}

// nextCommitInfo returns the first height from height on that has a commit info, or else last.
// Their keys sort as text, so those of other lengths lie between two heights.
func nextCommitInfo(ctx context.Context, source Source, height, last int64) (int64, error) {
	for height < last && ctx.Err() == nil {
		digits, following := len(strconv.FormatInt(height, 10)), ""
		err := source.Scan(commitKey(height), []byte("s/:"), func(key, _ []byte) bool {
			following = string(key[len("s/"):])
			return false
		})
		if err != nil {
			return 0, failedRead(err)
		}
		// The least number of this length that does not sort before the key.
		next, notNumber := strconv.ParseInt((following + strings.Repeat("0", digits))[:digits], 10, 64)
		switch {
		case following == "":
			height, _ = strconv.ParseInt("1"+strings.Repeat("0", digits), 10, 64)
		case notNumber != nil:
			height++
		case len(following) == digits:
			return min(next, last), nil
		case len(following) > digits:
			height = next + 1
		default:
			height = next
		}
	}
	return last, ctx.Err()
}
