package multistore

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"cosmossdk.io/store/cachekv"
	"cosmossdk.io/store/tracekv"
	"cosmossdk.io/store/types"

	"memiavl/bindings/go/memiavl"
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

// enterFauxMode ties the state to the stock database, where a simulator expects it. Simulators give
// each application a new one, but many share one home, which may even be that of a real node.
func (s *Store) enterFauxMode() error {
	s.isFaux = true
	if s.config.StockDB == nil {
		return nil
	}
	dir, err := s.fauxDir()
	if err != nil {
		return fmt.Errorf("cannot make a directory for stores of StoreTypeDB: %w", err)
	}
	s.database.lock.Lock()
	defer s.database.lock.Unlock()
	s.config.Dir, s.mark = dir, restoreMarkOf(dir)
	return s.database.release()
}

func (s *Store) fauxDir() (string, error) {
	if known, err := s.config.StockDB.Get([]byte(fauxDirKey)); known != nil || err != nil {
		return string(known), err
	}
	usual, err := filepath.Abs(s.config.Dir)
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
	return dir, s.config.StockDB.SetSync([]byte(fauxDirKey), []byte(dir))
}

// checkFauxMounts refuses a mix, for which the stock store's working and committed hashes disagree.
func (s *Store) checkFauxMounts() error {
	for key, kind := range s.mounts {
		if s.isFaux && kind == types.StoreTypeIAVL {
			return fmt.Errorf("store %q is mounted as StoreTypeIAVL, and others as StoreTypeDB; use one type for all", key.Name())
		}
	}
	return nil
}

// commitOf returns the version of a view, and the app hash that the stock store reports for it.
func (s *Store) commitOf(view *memiavl.View) (memiavl.Commit, error) {
	commit := memiavl.Commit{Version: view.Version(), AppHash: view.AppHash()}
	if !s.isFaux {
		return commit, nil
	}
	names, err := view.Stores()
	var info types.CommitInfo
	for _, name := range names {
		info.StoreInfos = append(info.StoreInfos, types.StoreInfo{Name: name, CommitId: fauxCommitID()})
	}
	commit.AppHash = memiavl.Hash(info.Hash())
	return commit, err
}

func fauxCommitID() types.CommitID { return types.CommitID{Version: -1, Hash: []byte(fauxHash)} }

// fauxStore is one store of StoreTypeDB.
type fauxStore struct{ workingStore }

func (*fauxStore) GetStoreType() types.StoreType { return types.StoreTypeDB }

func (*fauxStore) WorkingHash() []byte { return []byte(fauxHash) }

func (*fauxStore) LastCommitID() types.CommitID { return fauxCommitID() }

func (*fauxStore) Commit() types.CommitID { return fauxCommitID() }

// A branch reports the type of what it wraps, so it must wrap this and not the store inside.
func (kv *fauxStore) CacheWrap() types.CacheWrap { return cachekv.NewStore(kv) }

func (kv *fauxStore) CacheWrapWithTrace(w io.Writer, context types.TraceContext) types.CacheWrap {
	return cachekv.NewStore(tracekv.NewStore(kv, w, context))
}
