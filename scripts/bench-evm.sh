#!/usr/bin/env bash
# Measures whole blocks of an EVM chain, on memiavl and on the stock store.
# Arguments go to the benchmark; see -help. Relative paths start at the repository's root.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

go -C bindings/go/tests/evm build -o "$scratch/bench" ./bench
"$scratch/bench" -dir "$scratch" "$@"
