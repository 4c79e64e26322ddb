#!/usr/bin/env bash
# Measures commits and reads through the SDK's store interface, beside the stock store.
# Arguments go to the benchmark; see -help. A relative -workload starts at the repository's root.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

go -C bindings/go/memiavlsdk/tools build -o "$scratch/bench" ./bench
PATH=$built:$PATH timeout --foreground 1h "$scratch/bench" -dir "$scratch" "$@"
