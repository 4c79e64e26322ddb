// Package memiavl is a Merkle state store: versioned IAVL trees with the hashes of cosmos/iavl.
//
// A [DB] commits blocks, a [Fork] writes one and a [View] reads one version. All three are safe
// for concurrent use. After Close, their methods return [ErrClosed]. Close them when you are done:
// the garbage collector does so in the end, but it does not see the memory that they hold.
//
// Every slice that this package returns is a copy in Go's memory, and it keeps none that you pass.
//
// It links a static library, which is inside the module in the package that `make dist` makes.
// In a clone, build it with `cargo build --release -p memiavl-c`, and put its directory in
// LIBRARY_PATH.
//
// Without cgo the package still compiles, with the same API. Each call that needs the library
// then returns an error that matches [errors.ErrUnsupported].
package memiavl
