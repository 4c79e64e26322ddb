#!/usr/bin/env bash
# Tests the package in target/dist as a user would: outside the checkout, without Rust and without
# LIBRARY_PATH. It installs nothing; docs/internals/testing.md says what it needs.
# Usage: test.sh [arm64]. With arm64 it tests that library of the package, under qemu.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
cd "$root"
dist=$(cd "${CARGO_TARGET_DIR:-target}/dist" && pwd)

fail() { echo "test-dist: $*" >&2; exit 1; }
step() { echo "test-dist, $GOARCH: $*"; }

host=$(go env GOHOSTARCH)
export GOARCH=${1:-$host}
if [ "$GOARCH" = "$host" ]; then
    tools='' glibc_cc=gcc musl_cc=musl-gcc emulator=() rust_target=$(rustc --print host-tuple)
elif [ "$GOARCH" = arm64 ]; then
    tools=aarch64-linux-gnu- glibc_cc=aarch64-linux-gnu-gcc musl_cc=aarch64-linux-musl-gcc
    emulator=(qemu-aarch64) rust_target=aarch64-unknown-linux-gnu
    export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
else
    fail "usage: $0 [arm64]"
fi
for tool in "$glibc_cc" "$musl_cc" "${emulator[@]}"; do
    command -v "$tool" >/dev/null || fail "$tool is not installed"
done
other_rustc=${OTHER_RUSTC:-$(rustup which --toolchain nightly rustc)}
static=(-ldflags '-linkmode=external -extldflags "-static -Wl,--eh-frame-hdr"')

# With a space, which a careless path in the link flags would not survive.
scratch=$(mktemp -d --suffix=' dist')
trap 'rm -rf "$scratch"' EXIT
package=$scratch/package
binding=$package/bindings/go/memiavl
library=$package/lib/linux_$GOARCH/libmemiavl_c.a
mkdir "$scratch/chain" "$package"
cp scripts/dist/chain/*.go "$scratch/chain"

build_neighbour() {
    step "another Rust library, from $("$other_rustc" --version)"
    [ "$("$other_rustc" --version)" != "$(rustc --version)" ] || fail "OTHER_RUSTC is our own compiler"
    local neighbour=$scratch/chain/libneighbour.a
    "$other_rustc" --edition=2024 --crate-type=staticlib --target "$rust_target" scripts/dist/chain/neighbour.rs -o "$neighbour"
    # libwasmvm is built for musl. This one is built for glibc, but never calls these two.
    "${tools}objcopy" --redefine-sym gnu_get_libc_version=abort --redefine-sym __res_init=pause \
        --remove-section=.llvmbc "$neighbour"
    grep -q ' T rust_eh_personality$' <("${tools}nm" --quiet "$neighbour") || fail "the neighbour has no symbol to clash with"
}

leave_rust_behind() {
    local directory directories kept=
    IFS=: read -ra directories <<<"$PATH"
    for directory in "${directories[@]}"; do
        [ -e "$directory/cargo" ] || kept+=${kept:+:}$directory
    done
    export PATH=$kept CGO_ENABLED=1 CC=$glibc_cc GOWORK=off
    unset LIBRARY_PATH CGO_LDFLAGS
    cd "$scratch/chain"
}

unpack() {
    step "checksums"
    (cd "$dist" && sha256sum --check --quiet ./*.sha256)
    tar --extract --file "$dist"/*.tar.gz --directory "$package" --strip-components=1
    (cd "$package" && sha256sum --check --quiet SHA256SUMS)
    diff <(cut -c67- "$package/SHA256SUMS" | sort) <(find "$package" -type f ! -name SHA256SUMS -printf '%P\n' | sort) ||
        fail "a file has no checksum"
}

check_notices() {
    step "licence notices"
    local notices=$package/THIRD-PARTY-NOTICES.txt crates modules missing part
    crates=$(cargo tree --locked --edges normal --prefix none --target "$rust_target" -p memiavl-cli -p memiavl-c | cut -d' ' -f1,2)
    # A replacement follows the module that it replaces.
    modules=$(go version -m "$package/bin/memiavl-import" | tac |
        awk '$1 == "=>" { replacement = $3 } $1 == "dep" { print $2, (replacement ? replacement : $3); replacement = "" }')
    [[ $crates && $modules ]] || fail "cannot list the dependencies"
    missing=$(comm -23 <(grep -vE '^(memiavl|$)' <<<"$crates"$'\n'"$modules" | sort -u) <(sed -n 's/: .*//p' "$notices" | sort -u))
    [ -z "$missing" ] || fail "the notices lack $missing"
    # Bundled C code, a NOTICE file and the standard libraries, which neither list shows.
    for part in 'zstd-sys v.*: zstd/LICENSE' 'ring v.*: LICENSE-BoringSSL' 'github.com/DataDog/zstd v.*: ZSTD_LICENSE' \
        'object_store v.*: NOTICE.txt' 'Rust standard library .*: COPYRIGHT' 'miniz_oxide-[0-9.]*' 'Go standard library .*: LICENSE'; do
        grep -qx "$part" "$notices" || fail "the notices lack $part"
    done
    ! grep -F -e "${CARGO_HOME:-$HOME/.cargo}" -e "$(go env GOMODCACHE)" "$notices" || fail "the notices name a local path"
}

check_contents() {
    step "contents"
    grep -q 'memiavl-import SOURCE DB' <("$package/bin/memiavl-import" --help) || fail "memiavl-import does not run"
    # Reads the imports, and compiles nothing: the SDK takes minutes.
    go -C "$package/bindings/go/memiavlsdk/exampled" list -deps >/dev/null || fail "the example chain lacks a package"
    go -C "$package/bindings/go/memiavlsdk/v2" list -deps ./... >/dev/null || fail "the store for SDK 0.54 lacks a package"
}

check_symbols() {
    step "symbols"
    diff <(sed 's,//.*,,' "$package/include/memiavl.h" | grep -oP '\bmemiavl_\w+(?=\()' | sort) \
        <("${tools}nm" --extern-only --defined-only --format=just-symbols "$library" | sort) ||
        fail "the library does not export exactly the functions of the header"
    "${tools}nm" --undefined-only --format=just-symbols "$library" | sort -u >"$scratch/imports"
    local unknown
    unknown=$(comm -23 "$scratch/imports" <(sed 's/#.*//' "$root/scripts/dist/imports.txt" | xargs -n1 | sort))
    [ -z "$unknown" ] || fail "the library has imports that scripts/dist/imports.txt does not allow: $unknown"
}

# run_chain PROGRAM: it must write a sound database, whose hash the packed tool computes too.
run_chain() {
    rm -rf state.db
    local hash
    hash=$("${emulator[@]}" "$1" state.db 2>log) || fail "$1 fails: $(cat log)"
    "$package/bin/memiavl" verify state.db >log 2>&1 || fail "$1 writes a damaged database: $(cat log)"
    [[ ${#hash} = 64 && $("$package/bin/memiavl" info --json state.db) = *"$hash"* ]] || fail "$1 prints the hash '$hash'"
    [ "$hash" = "${first_hash:=$hash}" ] || fail "$1 gives another hash than the first build"
}

check_plain_build() {
    step "a Go program"
    go mod init chain 2>/dev/null
    go mod edit -go=1.21 -require memiavl/bindings/go/memiavl@v0.0.0 \
        -replace memiavl/bindings/go/memiavl=../package/bindings/go/memiavl
    go mod tidy
    grep -qx 'go 1.21' go.mod || fail "the binding raises the go line"
    go build -o plain .
    run_chain ./plain
}

check_neighbour() {
    step "beside the other Rust library: with glibc, and static with musl"
    go vet -tags runtimechecks .
    go build -tags runtimechecks -o beside .
    run_chain ./beside
    CC=$musl_cc go build -tags runtimechecks "${static[@]}" -o beside-static .
    ! grep -E 'INTERP|DYNAMIC' <("${tools}readelf" --segments beside-static) || fail "the program is not static"
    run_chain ./beside-static
}

check_c_api() {
    step "the C API's test, with glibc"
    "$glibc_cc" -I "$package/include" "$root/bindings/c/tests/api.c" "$library" -lm -ldl -lpthread -o api
    (cd "$(mktemp -d -p "$scratch")" && timeout --foreground 300 "${emulator[@]}" "$scratch/chain/api")
}

check_binding_tests() {
    step "the binding's tests: with glibc, static with musl, and without cgo"
    cp "$root"/bindings/go/memiavl/*_test.go "$binding"
    ln -s "$root/testdata" "$package"
    local go_test=(go -C "$binding" test -count=1 -exec "${emulator[*]}")
    "${go_test[@]}"
    CC=$musl_cc "${go_test[@]}" "${static[@]}"
    CGO_ENABLED=0 "${go_test[@]}" -v -run WithoutCgo | tee log
    grep -q '^--- PASS' log || fail "no test ran without cgo"
}

check_vendor() {
    step "go mod vendor"
    go mod vendor
    mv "$binding" "$binding.away"
    go build -mod=vendor -o vendored .
    mv "$binding.away" "$binding"
    rm -r vendor
    run_chain ./vendored
}

check_new_library() {
    step "Go notices a new library"
    # The same length, so that the library stays valid.
    local old='memiavl panicked, which is a bug' new='MEMIAVL PANICKED, WHICH IS A BUG'
    grep -q "$old" plain || fail "the library no longer says '$old'"
    LC_ALL=C sed -i "s/$old/$new/" "$library"
    "$root/scripts/dist/embed-libraries.sh" "$binding" "$package/lib"
    go build -o plain .
    grep -q "$new" plain || fail "Go has kept the old library"
}

build_neighbour
unpack
check_notices
leave_rust_behind
check_contents
check_symbols
check_plain_build
check_neighbour
check_c_api
check_binding_tests
check_vendor
check_new_library
step "passed"
