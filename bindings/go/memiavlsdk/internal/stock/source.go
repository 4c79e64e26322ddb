// Package stock imports the database of the SDK's stock store, application.db, into memiavl.
//
// It decodes iavl's records itself. The iavl package shows a node only through its exporter, which
// reads one node at a time and cannot tell what a version has changed.
package stock

import (
	"errors"

	dbm "github.com/cosmos/cosmos-db"
)

// Source is a stock database, which is only read. It is safe for concurrent use.
type Source interface {
	// Get returns nil for a missing key. It may do the same for an empty value.
	Get(key []byte) ([]byte, error)
	// Scan visits the keys from start to before end in order, until visit returns false.
	// The slices are valid only in that call.
	Scan(start, end []byte, visit func(key, value []byte) bool) error
}

// SourceOf reads a database that is open already.
func SourceOf(db dbm.DB) Source { return cosmosDB{db} }

type cosmosDB struct{ dbm.DB }

func (db cosmosDB) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	pairs, err := db.Iterator(start, end)
	if err != nil {
		return err
	}
	for pairs.Valid() && visit(pairs.Key(), pairs.Value()) {
		pairs.Next()
	}
	return errors.Join(pairs.Error(), pairs.Close())
}
