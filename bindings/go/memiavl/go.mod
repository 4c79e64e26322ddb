module memiavl/bindings/go/memiavl

go 1.24.0
