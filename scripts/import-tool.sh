#!/usr/bin/env bash
# Builds memiavl-import beside the memiavl command.
set -euo pipefail
source "$(dirname "$0")/../bindings/build.sh"

# Into a new file, because Go does not notice a rebuilt library.
go -C bindings/go/memiavlsdk/tools build -o "$scratch/memiavl-import" ./memiavl-import
mv "$scratch/memiavl-import" "$built"
