module memiavl/bindings/go/memiavl

go 1.21
