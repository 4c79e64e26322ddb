// Package wasmd tests a chain of wasmd processes, some on memiavl and some on the stock store.
// Run it with make test-wasmd.
//
// Its module has wasmd's versions of every dependency. So the scripts also use it to build and
// test the store and the example chain on SDK 0.53.
package wasmd
