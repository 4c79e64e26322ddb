#!/usr/bin/env bash
# Commits a bundled history, shows its snapshots, restores from them and checks the hash against Go's.
set -euo pipefail

memiavl=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
history=$(cd "$(dirname "$0")/.." && pwd)/testdata/histories/chain.jsonl
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
cp "$history" chain.jsonl

run() {
    printf '\n$ memiavl %s\n' "$*"
    "$memiavl" "$@"
}

# The history's last line holds the app hash that cosmos/iavl and Go MemIAVL computed.
go_hash=$(tail -n 1 chain.jsonl | sed 's/.*"app_hash":"\([0-9a-f]*\)".*/\1/')

run apply demo.db chain.jsonl --full-interval 70 --incremental-interval 5 --keep-recent 2
run info demo.db
run restore demo.db/snapshot-00000000000000000080 restored.db
run verify restored.db --app-hash "$go_hash"
printf '\nRestored from a base and its deltas, the state has the app hash that Go computed:\n%s\n' "$go_hash"
