// Package compat tests the memiavl command against the Cosmos SDK's own store.
// Run it with scripts/test-go.sh.
package compat
