#!/usr/bin/env bash
# Writes the databases in the folder above with the real releases of iavl. It needs Go 1.26.
# Each release gets a module of its own in $BUILD, where the programs stay if you name a directory.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
build=${BUILD:-$scratch}

# release VERSION DATABASE-PACKAGE FILE...
release() {
    local module=$build/$1
    mkdir -p "$module"
    sed "s|github.com/cosmos/cosmos-db|$2|" "$here/database.go" >"$module/database.go"
    (cd "$here" && cp main.go chain.go "${@:3}" "$module")
    printf 'module generator\ngo 1.26.0\nrequire github.com/cosmos/iavl v%s\n' "$1" >"$module/go.mod"
    CGO_ENABLED=0 go -C "$module" build -mod=mod -o generator .
    CGO_ENABLED=0 go -C "$module" vet -mod=mod .
}
release 0.19.6 github.com/tendermint/tm-db api_v0.go
release 0.20.1 github.com/cometbft/cometbft-db api_v0.go
release 1.0.0 github.com/cosmos/cosmos-db api_v1.go wrap_v1.0.go
release 1.0.1 github.com/cosmos/cosmos-db api_v1.go wrap_v1.0.go
release 1.1.2 github.com/cosmos/cosmos-db api_v1.go wrap_v1.1.go
release 1.2.9 github.com/cosmos/cosmos-db api_v1.go wrap_v1.1.go

# database NAME "RELEASE STEP..."...: each run is a start of the node. main.go describes the steps.
database() {
    local run words
    for run in "${@:2}" "1.2.9 save=$here/../$1.json.gz"; do
        read -ra words <<<"$run"
        "$build/${words[0]}/generator" "$scratch/home-$1" "${words[@]:1}"
    done
}
for version in 0.19.6 0.20.1 1.0.0 1.0.1 1.1.2 1.2.9; do
    database "$version" "$version start=1 grow=14"
    database "$version-pruned" "$version start=1 grow=12 prune=5 grow=14"
done
for version in 1.0.0 1.1.2 1.2.9; do
    database "0.20.1-to-$version" "0.20.1 start=1 grow=3 add=added grow=6" "$version grow=14"
done
database 0.20.1-to-1.0.0-pruned "0.20.1 start=1 grow=4" "1.0.0 grow=9 prune=6"
# This release hashes a changed legacy branch with its old children.
database 0.20.1-to-1.0.1 "0.20.1 start=1 grow=6" "1.0.1 grow=9" "1.2.9 rewrite=bank rewrite=shrinking grow=12"
database through-v1 "1.0.0 start=1 grow=4" "1.0.1 grow=8" "1.1.2 grow=12" "1.2.9 grow=16"
moves=("0.19.6 start=1 grow=3" "0.20.1 grow=5" "1.0.0 grow=8" "1.1.2 grow=12")
database through-all "${moves[@]}" "1.2.9 grow=16"
database through-all-pruned "${moves[@]}" "1.2.9 grow=16 prune=7"
database keep-every "0.19.6 start=1 grow=22 keep-every=4 prune=18" "1.2.9 grow=25"
for version in 0.20.1 1.0.0 1.1.2 1.2.9; do
    database "$version-added-store" "$version start=1 grow=3 add=added grow=8 rewrite=added grow=11"
    database "$version-initial-height" \
        "$version start=100 grow=103 rewrite=bank rewrite=gov rewrite=idle rewrite=shrinking rewrite=single grow=106"
done
database early-hash-at-latest "1.1.2 start=1 grow=3 add=added grow=6" "1.2.9 grow=8"
