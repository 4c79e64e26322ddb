package memiavl

import "encoding/hex"

// The plain values of the API, which the builds with and without cgo share.

// Hash is a SHA-256 hash.
type Hash [32]byte

// String returns the hash in hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Commit is a version and the hash of all stores at it.
type Commit struct {
	Version uint32
	AppHash Hash
}

// Options say how to open a database.
type Options struct {
	// CreateIfMissing creates the database, and its directory, if there is none.
	CreateIfMissing bool
	// ReadOnly opens without the lock and changes no file, so it is safe beside a running writer.
	ReadOnly bool
	// Settings is TOML with the keys of docs/reference/configuration.md, such as "keep-recent = 4".
	Settings string
}

// SnapshotKind says what [DB.Snapshot] writes.
type SnapshotKind uint32

// Proof holds the data of the two ABCI proof operations, each an encoded ICS-23 CommitmentProof.
type Proof struct {
	// KeyProof leads from the key to its store's root: "ics23:iavl".
	KeyProof []byte
	// StoreProof leads from that root to the app hash: "ics23:simple".
	StoreProof []byte
}

// ImportOptions say what to expect of a state-sync snapshot.
type ImportOptions struct {
	// Version is the snapshot's height, which the stream does not tell.
	Version uint32
	// AppHash, unless nil, is the hash that the state must have.
	AppHash *Hash
	// Settings is as in [Options].
	Settings string
}

// EventKind says what an [Event] is. Later releases may add kinds.
type EventKind int

// Event is a log line or a metric of the library's. docs/reference/configuration.md lists the metrics.
type Event struct {
	Kind EventKind
	// Text is the line, or the metric's name.
	Text   string
	Labels []Label
	Value  float64
}

// Label tells apart the metrics of one name.
type Label struct{ Name, Value string }
