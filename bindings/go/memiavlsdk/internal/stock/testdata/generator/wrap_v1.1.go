package main

import iavldb "github.com/cosmos/iavl/db"

func wrap(db database) iavldb.DB { return iavldb.NewWrapper(db) }
