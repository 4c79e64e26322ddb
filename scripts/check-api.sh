#!/usr/bin/env bash
# Fails if the Rust crate, the C header or the Go packages have lost anything since the release.
# Arguments pick some of the checks: rust, c, go.
set -euo pipefail
cd "$(dirname "$0")/.."

released_commit=75b649b5c6f4bfe2d122946574fbbc492d33efef
apidiff=golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f

cargo=${CARGO:-cargo}
mkdir -p "${CARGO_TARGET_DIR:-target}/api"
build=$(cd "${CARGO_TARGET_DIR:-target}/api" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

git cat-file -e "$released_commit^{commit}" ||
    { echo "this clone lacks the released commit; run git fetch --unshallow" >&2; exit 2; }
released=$scratch/released
mkdir "$released"
git archive "$released_commit" | tar -x -C "$released"

broken=()

api_diff() {
    "$cargo" run --quiet --locked --manifest-path scripts/api-diff/Cargo.toml \
        --target-dir "$build/tool" -- "$@"
}

# rustdoc_json TREE FEATURES OUTPUT_DIR
rustdoc_json() (
    cd "$1"
    # Nothing here is run, so nothing needs optimising.
    export CARGO_TARGET_DIR=$build/doc CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false
    export RUSTC_BOOTSTRAP=1 RUSTDOCFLAGS="-Zunstable-options --output-format=json --cap-lints=allow"
    crates=(-p memiavl -p memiavl-snapshot-format)
    # Both trees share the built dependencies, and cargo would take one's crates for the other's.
    "$cargo" clean --quiet --locked "${crates[@]}"
    "$cargo" doc --quiet --locked --no-deps --lib "${crates[@]}" --features "$2"
    mv "$CARGO_TARGET_DIR/doc" "$3"
)

check_rust() {
    # Also without the feature, since moving an item behind it is a break.
    for features in "" backup; do
        echo "Rust, features [$features]:"
        json=$(mktemp -d "$scratch/json.XXXXXX")
        rustdoc_json "$released" "$features" "$json/released"
        rustdoc_json . "$features" "$json/current"
        api_diff rust "$json/released" "$json/current" || broken+=("Rust[$features]")
    done
    grep -q '"name":"BackupStore"' "$json/released/memiavl.json" ||
        { echo "cargo did not turn on the feature backup, so it is unchecked" >&2; exit 2; }
}

check_c() {
    echo "C:"
    header=bindings/c/include/memiavl.h
    api_diff c "$released/$header" "$header" || broken+=(C)
}

check_go() {
    GOBIN=$build/bin go install "$apidiff"
    export CGO_ENABLED=1
    for module in bindings/go/memiavl bindings/go/memiavlsdk; do
        # With today's dependencies, which are compiled already and which a chain may have.
        released_go=$(sed -n 's/^go //p' "$released/$module/go.mod")
        cp "$module"/go.* "$released/$module"
        go -C "$released/$module" mod edit -go="$released_go"
        go -C "$released/$module" mod tidy
        packages=$(go -C "$released/$module" list -find -f '{{if ne .Name "main"}}{{.ImportPath}}{{end}}' ./... |
            grep -vE '/internal(/|$)')
        for package in $packages; do
            echo "Go, $package:"
            (cd "$released/$module" && "$build/bin/apidiff" -w "$scratch/go-api" "$package")
            # apidiff exits with 0 whatever it finds.
            changes=$(cd "$module" && "$build/bin/apidiff" -incompatible "$scratch/go-api" "$package")
            echo "${changes:-no incompatible change}"
            [ -z "$changes" ] || broken+=("$package")
        done
    done
}

[ $# -gt 0 ] || set -- rust c go
for check in "$@"; do
    case $check in
        rust | c | go) "check_$check" ;;
        *) echo "usage: $0 [rust] [c] [go]" >&2; exit 2 ;;
    esac
done
[ ${#broken[@]} -eq 0 ] || { echo "the released API is broken: ${broken[*]}" >&2; exit 1; }
