//go:build go1.24

package memiavl

// These hints save each get and each scan of a view some allocations. Older toolchains refuse them.

// #cgo noescape memiavl_view_get
// #cgo nocallback memiavl_view_get
// #cgo noescape memiavl_view_scan
// #cgo nocallback memiavl_view_scan
// #cgo noescape memiavl_fork_get
// #cgo nocallback memiavl_fork_get
import "C"
