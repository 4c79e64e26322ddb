#!/usr/bin/env bash
# store-v2.sh MODULE test|vet [ARGUMENT...]
# Runs a go command on the store for SDK 0.54 and 0.55, with the versions of MODULE. Its packages
# also get the tests of the first generation, with their import paths rewritten.
set -euo pipefail
cd "$(dirname "$0")/.."
module=$1 command=$2
shift 2
first=$PWD/bindings/go/memiavlsdk
copies=$(mktemp -d)
trap 'rm -rf "$copies"' EXIT

mkdir "$copies/multistore"
entries=()
for test in $(cd "$first" && ls ./*_test.go multistore/*_test.go | grep -v generation_test.go); do
    sed -e 's|"cosmossdk.io/store/|"github.com/cosmos/cosmos-sdk/store/v2/|' \
        -e 's|"cosmossdk.io/log"|"cosmossdk.io/log/v2"|' \
        -e 's|/memiavlsdk/multistore"|/memiavlsdk/v2/multistore"|' "$first/$test" >"$copies/$test"
    entries+=("\"$first/v2/$test\": \"$copies/$test\"")
done
(IFS=,; echo "{\"Replace\": {${entries[*]}}}") >"$copies/overlay.json"

go -C "$module" "$command" -overlay "$copies/overlay.json" -tags sharedtests "$@"
