#!/usr/bin/env bash
# Runs gofmt and go vet on every Go module.
set -euo pipefail
cd "$(dirname "$0")/.."

unformatted=$(git ls-files -z '*.go' | xargs -0 gofmt -l)
[ -z "$unformatted" ] || { echo "gofmt would change: $unformatted"; exit 1; }
for module in $(git ls-files '*go.mod' ':!*/v2/go.mod'); do
    go -C "$(dirname "$module")" vet ./...
done
# With versions that are compiled already.
scripts/store-v2.sh bindings/go/tests/evm vet memiavl/bindings/go/memiavlsdk/v2/...

# The generator of the import's test data has no module of its own. This is its form for iavl 1.2.
go -C bindings/go/memiavlsdk/internal/stock/testdata/generator vet main.go chain.go database.go api_v1.go wrap_v1.1.go
