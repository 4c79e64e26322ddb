//go:build go1.24

package memiavl

// These hints save each get an allocation. Older toolchains refuse them.

// #cgo noescape memiavl_view_get
// #cgo nocallback memiavl_view_get
// #cgo noescape memiavl_fork_get
// #cgo nocallback memiavl_fork_get
import "C"
