#!/usr/bin/env bash
# Measures mirrors, replicas and clones on loopback, with the S3 server of the tests.
# Arguments go to the benchmark; see -help. Relative paths start at the repository's root.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

"${CARGO:-cargo}" build --workspace --all-features --locked --example s3_server
go -C bindings/go/tests/evm build -o "$scratch/" ./bench ./node
"$scratch/bench" fleet -dir "$scratch" -memiavl "$built/memiavl" -node "$scratch/node" \
    -s3-server "$built/../debug/examples/s3_server" "$@"
