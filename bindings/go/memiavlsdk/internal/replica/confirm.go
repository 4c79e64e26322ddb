package replica

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
)

const (
	// Up to so many new versions are all checked before the last is served, so that a forged one is
	// fetched again. After a longer step, each is checked when a query asks for it.
	maxCheckedStep = 128
	// A version that was never the latest here is read from the history index, or else by a long
	// replay. This gives the writer time to index it.
	indexDelay = 200 * time.Millisecond
	// No true database begins so far after a header that is so new.
	farFuture, freshHeader = 1000, 30 * time.Second
)

type contradictionError struct {
	stored memiavl.Commit
	signed []byte
}

func (e *contradictionError) Error() string {
	return fmt.Sprintf("height %d has the app hash %v here, and the validators have signed %x", e.stored.Version, e.stored.AppHash, e.signed)
}

// confirmable returns the latest version whose app hash is in a confirmed header.
func (f *follower) confirmable() uint32 {
	return uint32(max(min(int64(f.latest.Version), f.chain.Tip().Height-1), 0))
}

// nextConfirmed never goes back: what the validators have signed stays true after a rollback.
func (f *follower) nextConfirmed() (head *memiavl.View, _ error) {
	first, last := max(f.served.Version+1, f.earliest), f.confirmable()
	if f.contradiction != nil || last < first {
		return nil, f.contradiction
	}
	if f.served.Version == 0 || last-first >= maxCheckedStep {
		first = last
	}
	for version := first; version <= last && version >= first && f.isDue(version); version++ {
		view, err := f.confirmedView(version)
		switch {
		case errors.Is(err, headers.ErrUnknown):
			return head, nil
		case errors.Is(err, memiavl.ErrVersionUnavailable):
			// A pull has jumped over it.
			if err := f.findEarliest(); err != nil {
				return head, err
			}
			continue
		case errors.As(err, new(*contradictionError)):
			// They may be from before a rollback.
			f.release(func(uint32) bool { return true })
			f.contradiction = err
		}
		if err != nil {
			return head, err
		}
		if head != nil {
			head.Close()
		}
		head = view
	}
	return head, nil
}

// isDue is false only for a short time after the database has passed a version in one step.
func (f *follower) isDue(version uint32) bool {
	at := slices.IndexFunc(f.waiting, func(view waitingView) bool { return view.Version() >= version })
	if at < 0 || f.served.Version == 0 || len(f.waiting) == maxWaiting {
		return true
	}
	return f.waiting[at].Version() == version || time.Since(f.waiting[at].since) > indexDelay
}

func (f *follower) confirmedView(version uint32) (view *memiavl.View, err error) {
	// Before the view, which may take a replay.
	if _, err := signedHash(f.chain, version); err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(f.waiting, func(view waitingView) bool { return view.Version() == version }); at >= 0 {
		view, err = f.waiting[at].Clone()
	} else {
		view, err = f.db.ViewAt(version)
	}
	if err != nil {
		return nil, err
	}
	if err := confirm(f.chain, view); err != nil {
		view.Close()
		return nil, err
	}
	return view, nil
}

// lastConfirmed returns the version to go back to, or 0 if the database has none that is the chain's.
func (f *follower) lastConfirmed() (uint32, error) {
	f.release(func(uint32) bool { return true })
	if err := f.findEarliest(); err != nil {
		return 0, err
	}
	if f.served.Version > 0 && f.stillHas(f.served) {
		return f.served.Version, nil
	}
	if tip := f.chain.Tip(); f.confirmable() < f.earliest {
		if int64(f.earliest) > tip.Height+farFuture && time.Since(tip.Time) < freshHeader {
			return 0, nil
		}
		return 0, headers.ErrUnknown
	}
	// It searches from the top, as old headers may take long to come: first in growing steps, then by halves.
	good, bad := int64(f.earliest)-1, int64(f.confirmable())+1
	for step := int64(1); bad-good > 1; step = min(2*step, bad) {
		version := bad - min(step, (bad-good)/2)
		switch view, err := f.confirmedView(uint32(version)); {
		case err == nil:
			good = version
			view.Close()
		case errors.As(err, new(*contradictionError)):
			bad = version
		default:
			return 0, err
		}
	}
	if good < int64(f.earliest) {
		return 0, nil
	}
	return uint32(good), nil
}

// signedHash also needs the version's own header, which has its time.
func signedHash(chain *headers.Chain, version uint32) ([]byte, error) {
	_, err := chain.Header(int64(version))
	if err != nil {
		return nil, fmt.Errorf("height %d is not served: %w", version, err)
	}
	next, err := chain.Header(int64(version) + 1)
	if err != nil {
		return nil, fmt.Errorf("height %d is not served: %w", version, err)
	}
	return next.AppHash, nil
}

// confirm takes any version if there is no light client.
func confirm(chain *headers.Chain, view *memiavl.View) error {
	if chain == nil {
		return nil
	}
	stored := commitOf(view)
	signed, err := signedHash(chain, stored.Version)
	if err == nil && !bytes.Equal(signed, stored.AppHash[:]) {
		return &contradictionError{stored, signed}
	}
	return err
}
