package main

func wrap(db database) database { return db }
