#!/usr/bin/env bash
# Tests the C API, the Go binding and the Cosmos SDK store. Arguments go to `go test`.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

"${CC:-cc}" -std=c99 -Wall -Wextra -Werror -pedantic -I bindings/c/include bindings/c/tests/api.c \
    "$built/libmemiavl_c.a" -lm -ldl -lpthread -o "$scratch/api"
(cd "$scratch" && timeout --foreground 300 ./api)

# Go would keep a result across a change of the static library. `make vet-go` has vet's checks.
go_test=(-vet=off -count=1 -timeout=10m "$@")
go -C bindings/go/memiavl test -race "${go_test[@]}" ./...
go -C bindings/go/memiavlsdk test "${go_test[@]}" ./...
go -C bindings/go/memiavlsdk test -race "${go_test[@]}" ./multistore -seeds=4
go -C bindings/go/memiavlsdk test -race "${go_test[@]}" ./internal/branch ./internal/engine ./internal/stock
go -C bindings/go/memiavlsdk/tools test "${go_test[@]}" ./memiavl-import

# That was on SDK 0.50. wasmd's module has the versions of 0.53.
packages=$(go -C bindings/go/memiavlsdk list -find ./...)
go -C bindings/go/tests/wasmd test "${go_test[@]}" $packages

# The second generation, on SDK 0.54 and 0.55.
v2=memiavl/bindings/go/memiavlsdk/v2
scripts/store-v2.sh bindings/go/tests/evm test "${go_test[@]}" "$v2/..."
scripts/store-v2.sh bindings/go/tests/evm test -race "${go_test[@]}" "$v2/multistore" -seeds=4
scripts/store-v2.sh bindings/go/tests/sdk55 test "${go_test[@]}" "$v2/..."
