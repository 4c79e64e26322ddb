//go:build !go1.24

package multistore

import "memiavl/bindings/go/memiavl"

func makeWeak(view *memiavl.View) weakView { return keepUntilCollection(view) }
