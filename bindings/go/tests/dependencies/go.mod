module memiavl/bindings/go/tests/dependencies

go 1.25.0
