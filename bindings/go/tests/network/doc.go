// Package network tests a chain of exampled processes, some on memiavl and some on the stock store.
// Run it with scripts/test-network.sh.
package network
