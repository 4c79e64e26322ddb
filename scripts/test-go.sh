#!/usr/bin/env bash
# Tests a memiavl binary against the Cosmos SDK's store. Further arguments go to the tests: -seed N, -run NAME.
set -euo pipefail

[ -f "${1:-}" ] || { echo "usage: $0 MEMIAVL_BINARY [-seed N]" >&2; exit 2; }
memiavl=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
cd "$(dirname "$0")/../compat"
exec go test -vet=off -count=1 -memiavl "$memiavl" "${@:2}"
