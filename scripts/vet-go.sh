#!/usr/bin/env bash
# Runs gofmt and go vet on every Go module.
set -euo pipefail
cd "$(dirname "$0")/.."

unformatted=$(git ls-files -z '*.go' | xargs -0 gofmt -l)
[ -z "$unformatted" ] || { echo "gofmt would change: $unformatted"; exit 1; }
for module in $(git ls-files '*go.mod'); do
    go -C "$(dirname "$module")" vet ./...
done
