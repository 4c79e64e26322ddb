#!/usr/bin/env bash
# Runs a chain of four validators on loopback, two on memiavl and two on the stock store.
# Arguments go to `go test`, such as -count=5.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

go -C bindings/go/memiavlsdk/exampled build -o "$scratch/exampled"
EXAMPLED="$scratch/exampled" MEMIAVL="$built/memiavl" TMPDIR="$scratch" \
    go -C bindings/go/tests/network test -v -vet=off -count=1 -timeout=20m "$@" .
