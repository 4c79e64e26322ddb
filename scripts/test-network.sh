#!/usr/bin/env bash
# Runs the example chain on loopback, with two validators on memiavl and two on the stock store:
# first on SDK 0.50, then on 0.53. Arguments go to `go test`, such as -count=5.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

"${CARGO:-cargo}" build --workspace --all-features --locked --example s3_server
export S3_SERVER="$built/../debug/examples/s3_server"

for module in bindings/go/memiavlsdk/exampled bindings/go/tests/wasmd; do
    go -C "$module" list -m github.com/cosmos/cosmos-sdk
    go -C "$module" build -o "$scratch/exampled" memiavl/bindings/go/memiavlsdk/exampled
    DAEMON="$scratch/exampled" MEMIAVL="$built/memiavl" TMPDIR="$scratch" \
        go -C bindings/go/tests/network test -v -vet=off -count=1 -timeout=20m "$@" .
done
