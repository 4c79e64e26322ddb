#!/usr/bin/env bash
# Turns cargo's static library into one that links beside any other, with glibc or with musl.
# Usage: seal-library.sh IN OUT [PREFIX], where PREFIX names the binutils of another architecture.
set -euo pipefail
library=$1 sealed=$2 tools=${3:-}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
object=$scratch/memiavl.o

# Not nm: it gives the embedded bitcode to any LLVM plugin that it finds, and an old one fails.
"${tools}readelf" --syms --wide "$library" |
    awk '$5 == "GLOBAL" && $7 != "UND" && $8 ~ /^memiavl_/ { print $8 }' >"$scratch/exports"

# One object, with only the code that our functions reach. That drops the network and process code
# of Rust's standard library, which needs symbols that only glibc has. Section groups are resolved
# now, because the final link would merge them with those of another Rust library.
mapfile -t roots < <(sed 's/^/--require-defined=/' "$scratch/exports")
"${tools}ld" --relocatable --gc-sections --force-group-allocation --strip-debug "${roots[@]}" \
    "$library" -o "$object"
"${tools}objcopy" --remove-section=.llvmbc --remove-section=.llvmcmd --remove-section=.comment "$object"

# ld still lists the imports of the dropped code. Other symbols stay, for profiles and backtraces.
"${tools}nm" --undefined-only --format=just-symbols "$object" >"$scratch/imports"
"${tools}objcopy" --strip-unneeded-symbols="$scratch/imports" --keep-global-symbols="$scratch/exports" "$object"

# On a 64-bit system open64 is another name for open, and so on. musl 1.2.4 has only the plain names.
sed -n 's/^\([a-z]*\)64$/& \1/p' "$scratch/imports" >"$scratch/renames"
"${tools}objcopy" --redefine-syms="$scratch/renames" "$object"

rm -f "$sealed"
"${tools}ar" crsD "$sealed" "$object"
