package stock

import (
	"errors"
	"fmt"
)

// fault is what the source's own records show to be wrong with a height. Only a fault makes a hole in
// a history: a failed read may work at the next try, and so ends the import.
type fault struct {
	kind faultKind
	// Empty unless the fault lies in a store.
	store string
	// The source's key of the node, if that is known.
	record []byte
	// For a fault below the root, a key of the store that leads to it.
	near []byte
}

// faultKind says it to an operator.
type faultKind string

const (
	noCommitInfo  faultKind = "the commit info is missing"
	badCommitInfo faultKind = "the commit info is damaged, or from a Cosmos SDK before 0.40"
	noTree        faultKind = "it is no IAVL tree"
	noRoot        faultKind = "its root is missing (pruned or lost)"
	wrongRoot     faultKind = "its root is not the one in the commit info"
	missingNode   faultKind = "a node of its tree is missing (pruned or lost)"
	damagedNode   faultKind = "a node of its tree is damaged"
	wrongHash     faultKind = "a hash in its tree is wrong (damaged, or made by iavl 1.0.1 from nodes of iavl v0)"
	earlyHash     faultKind = "iavl 1.1.2 or older hashed its first block as version 1, so nobody can compute its root again"
	surplusSingle faultKind = "the source keeps more single heights than an import takes, and these are the oldest"
)

func (f *fault) Error() string {
	if f.record == nil {
		return string(f.kind)
	}
	return fmt.Sprintf("%s, at the key %x of the source", f.kind, f.record)
}

// cause is the same at each height of a hole.
func (f *fault) cause() string {
	if f.store == "" {
		return string(f.kind)
	}
	return fmt.Sprintf("store %q: %s", f.store, f.kind)
}

// isAbsence is true for what pruning and a state sync leave of the heights before the first.
func (f *fault) isAbsence() bool { return f.kind == noCommitInfo || f.kind == noRoot }

// faultIn returns nil if err is no fault.
func faultIn(err error) (found *fault) {
	errors.As(err, &found)
	return found
}

func inStore(name string, height int64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("store %q at height %d: %w", name, height, err)
}

// adviseOnLatest adds what an operator can do, if err is a fault of the latest height.
func adviseOnLatest(err error) error {
	switch found := faultIn(err); {
	case found == nil:
		return err
	case found.kind == earlyHash:
		return fmt.Errorf("%w; that is the latest height, so keep the node on the stock store until every key of that store "+
			"has been written again, for example by an upgrade handler, and import then", err)
	}
	return fmt.Errorf("%w; that is the latest height, so roll the node back to a sound height, "+
		"or take application.db from a backup or from a node that has just state synced", err)
}
