//go:build !go1.24

package engine

import "memiavl/bindings/go/memiavl"

func makeWeak(view *memiavl.View) weakView { return keepUntilCollection(view) }
