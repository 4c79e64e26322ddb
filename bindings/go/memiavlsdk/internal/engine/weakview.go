//go:build go1.24

package engine

import (
	"weak"

	"memiavl/bindings/go/memiavl"
)

func makeWeak(view *memiavl.View) weakView { return weak.Make(view) }
