package main

// generate.sh puts the package here that the release takes.
import dbm "github.com/cosmos/cosmos-db"

type database = dbm.DB

func openDatabase(dir string) database {
	return must(dbm.NewDB("application", dbm.GoLevelDBBackend, dir))
}

func newMemoryDatabase() database { return dbm.NewMemDB() }

func withPrefix(db database, prefix []byte) database { return dbm.NewPrefixDB(db, prefix) }
