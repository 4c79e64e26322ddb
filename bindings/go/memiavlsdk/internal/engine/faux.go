package engine

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/stock"
)

// In baseapp's faux Merkle mode, which simulators use, stores are mounted as StoreTypeDB. Their pairs
// are kept in memiavl all the same, so that a simulation tests it. But their hashes are the stock
// store's fake ones: the app hash gets into headers, and from there into the state.

const (
	fauxHash = "FAKE_HASH"
	// The stock store's own keys all begin with "s/".
	fauxDirKey = "memiavl/faux-dir"
)

var errFauxStateSync = errors.New("stores of StoreTypeDB have no state-sync snapshots")

// IsFaux reports whether the stores are mounted as StoreTypeDB.
func (e *Engine) IsFaux() bool { return e.isFaux }

// enterFauxMode ties the state to the stock database, where a simulator expects it. Simulators give
// each application a new one, but many share one home, which may even be that of a real node.
func (e *Engine) enterFauxMode() error {
	e.isFaux = true
	if e.config.StockDB == nil {
		return nil
	}
	dir, err := e.fauxDir()
	if err != nil {
		return fmt.Errorf("cannot make a directory for stores of StoreTypeDB: %w", err)
	}
	e.database.lock.Lock()
	defer e.database.lock.Unlock()
	e.config.Dir, e.mark = dir, restoreMarkOf(dir)
	return e.database.release()
}

func (e *Engine) fauxDir() (string, error) {
	if known, err := e.config.StockDB.Get([]byte(fauxDirKey)); known != nil || err != nil {
		return string(known), err
	}
	usual, err := filepath.Abs(e.config.Dir)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(usual), 0o755); err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(filepath.Dir(usual), filepath.Base(usual)+".faux-")
	if err != nil {
		return "", err
	}
	return dir, e.config.StockDB.SetSync([]byte(fauxDirKey), []byte(dir))
}

// checkFauxMounts refuses a mix, for which the stock store's working and committed hashes disagree.
func (e *Engine) checkFauxMounts() error {
	for name, mounted := range e.mounts {
		if e.isFaux && mounted.Kind == IAVL {
			return fmt.Errorf("store %q is mounted as StoreTypeIAVL, and others as StoreTypeDB; use one type for all", name)
		}
	}
	return nil
}

// commitOf returns the version of a view, and the app hash that the stock store reports for it.
func (e *Engine) commitOf(view *memiavl.View) (memiavl.Commit, error) {
	commit := memiavl.Commit{Version: view.Version(), AppHash: view.AppHash()}
	if !e.isFaux {
		return commit, nil
	}
	names, err := view.Stores()
	roots := map[string][]byte{}
	for _, name := range names {
		roots[name] = []byte(fauxHash)
	}
	commit.AppHash = stock.AppHash(roots)
	return commit, err
}
