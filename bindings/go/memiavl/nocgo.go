//go:build !cgo

package memiavl

import (
	"errors"
	"io"
	"time"
)

// Chains build their clients without cgo. Go then leaves out each file that imports "C", and this
// file has a twin of all that those export. TestBuildsWithAndWithoutCgoHaveOneAPI names what is missing.

var errNoCgo error = &libraryError{
	errors.ErrUnsupported,
	"this program was built without cgo, so it cannot use a memiavl database; build it with CGO_ENABLED=1 and a C compiler",
}

const (
	SnapshotAuto SnapshotKind = iota
	SnapshotFull
	SnapshotIncremental
)

const (
	EventInfo EventKind = iota + 1
	EventWarning
	EventError
	EventCounter
	EventGauge
	EventSample
)

type change struct{}

func newChange(int, int, int, bool) change { return change{} }

func Exists(string) (bool, error)                             { return false, errNoCgo }
func Open(string, Options) (*DB, error)                       { return nil, errNoCgo }
func Import(string, io.Reader, ImportOptions) (Commit, error) { return Commit{}, errNoCgo }
func TakeEvents() []Event                                     { return nil }

func BeginStoreImport(string, uint32, string) (*StoreImport, error)         { return nil, errNoCgo }
func BeginStoreImportAfterGap(string, uint32, string) (*StoreImport, error) { return nil, errNoCgo }
func IsImporting(string) (bool, error)                                      { return false, errNoCgo }
func JoinHistory(string, string, string) (bool, error)                      { return false, errNoCgo }
func SetImporting(string, bool) error                                       { return errNoCgo }

type StoreImport struct{}

func (*StoreImport) AddStore(string, Hash, io.Reader) error { return errNoCgo }
func (*StoreImport) SetTime(time.Time) error                { return errNoCgo }
func (*StoreImport) Finish(Hash) error                      { return errNoCgo }
func (*StoreImport) Close() error                           { return nil }

type DB struct{}

func (*DB) View() (*View, error)               { return nil, errNoCgo }
func (*DB) ViewAt(uint32) (*View, error)       { return nil, errNoCgo }
func (*DB) Fork() (*Fork, error)               { return nil, errNoCgo }
func (*DB) Commit(*Fork) (Commit, error)       { return Commit{}, errNoCgo }
func (*DB) EarliestVersion() (uint32, error)   { return 0, errNoCgo }
func (*DB) LostVersions() ([][2]uint32, error) { return nil, errNoCgo }
func (*DB) LiveViews() (int, error)            { return 0, errNoCgo }
func (*DB) Problems() ([]string, error)        { return nil, errNoCgo }
func (*DB) SetInitialVersion(uint32) error     { return errNoCgo }
func (*DB) Rollback(uint32) error              { return errNoCgo }
func (*DB) Snapshot(SnapshotKind) error        { return errNoCgo }
func (*DB) Prune() (uint64, error)             { return 0, errNoCgo }
func (*DB) Sync() error                        { return errNoCgo }
func (*DB) CatchUp() error                     { return errNoCgo }
func (*DB) Close() error                       { return nil }

type View struct{}

func (*View) Version() uint32                              { return 0 }
func (*View) AppHash() Hash                                { return Hash{} }
func (*View) Time() (time.Time, error)                     { return time.Time{}, errNoCgo }
func (*View) Stores() ([]string, error)                    { return nil, errNoCgo }
func (*View) RootHash(string) (Hash, error)                { return Hash{}, errNoCgo }
func (*View) Get(string, []byte) ([]byte, error)           { return nil, errNoCgo }
func (*View) Prefetch(string, [][]byte) error              { return errNoCgo }
func (*View) Iterator(string, Range) (*Iterator, error)    { return nil, errNoCgo }
func (*View) Prove(string, []byte) (Proof, error)          { return Proof{}, errNoCgo }
func (*View) ProveUnchecked(string, []byte) (Proof, error) { return Proof{}, errNoCgo }
func (*View) Fork() (*Fork, error)                         { return nil, errNoCgo }
func (*View) Clone() (*View, error)                        { return nil, errNoCgo }
func (*View) Export(io.Writer) error                       { return errNoCgo }
func (*View) Close() error                                 { return nil }

type Fork struct{}

func (*Fork) SetTime(time.Time) error                     { return errNoCgo }
func (*Fork) AddStore(string) error                       { return errNoCgo }
func (*Fork) RenameStore(string, string) error            { return errNoCgo }
func (*Fork) DeleteStore(string) error                    { return errNoCgo }
func (*Fork) Write(*Batch) error                          { return errNoCgo }
func (*Fork) Get(string, []byte) ([]byte, error)          { return nil, errNoCgo }
func (*Fork) Iterator(string, Range) (*Iterator, error)   { return nil, errNoCgo }
func (*Fork) RootHash(string) (Hash, error)               { return Hash{}, errNoCgo }
func (*Fork) AppHash() (Hash, error)                      { return Hash{}, errNoCgo }
func (*Fork) Fork() (*Fork, error)                        { return nil, errNoCgo }
func (*Fork) Merge(*Fork) error                           { return errNoCgo }
func (*Fork) SetNodes(string, []byte, Hash) (bool, error) { return false, errNoCgo }
func (*Fork) Close() error                                { return nil }
