#!/usr/bin/env bash
# Runs an EVM chain with Block-STM on loopback, with validators on memiavl and on the stock store.
# It also tests the benchmarks of that chain.
# It needs `make import-tool`. Arguments go to `go test`, such as -count=5.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

"${CARGO:-cargo}" build --workspace --all-features --locked --example s3_server
export S3_SERVER="$built/../debug/examples/s3_server"

cd bindings/go/tests/evm
go build -o "$scratch/node" ./node
DAEMON="$scratch/node" MEMIAVL="$built/memiavl" MEMIAVL_IMPORT="$built/memiavl-import" TMPDIR="$scratch" \
    go test -v -vet=off -count=1 -timeout=20m "$@" . ./bench
