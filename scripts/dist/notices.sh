#!/usr/bin/env bash
# Prints the licence notices of all that is compiled into the package, from the sources that the
# build has downloaded. Usage: notices.sh MEMIAVL_IMPORT RUST_TARGET...
set -euo pipefail
importer=$(realpath "$1")
targets=()
for rust_target in "${@:2}"; do targets+=(--target "$rust_target"); done
cd "$(dirname "$0")/../.."
export LC_ALL=C

# Unlike cargo-about it builds in seconds, and unlike cargo-bundle-licenses it also finds NOTICE
# files and the licences of bundled C code.
cargo_3pl=cargo-3pl@0.2.0
go_licenses=github.com/google/go-licenses/v2@v2.0.1

# For crates that are published without their licence: its text from their repository, in NAME-VERSION.
supplied=scripts/dist/licences
# go-licenses takes math/unsafe for Go's own package, and does not look for bundled C code.
declare -A overlooked=([cosmossdk.io/math]=LICENSE [github.com/DataDog/zstd]=ZSTD_LICENSE)
# Rust's page for its standard library leaves out the crates that print backtraces.
backtrace_crates='addr2line|adler2|memchr|miniz_oxide|object'

cargo=${CARGO:-cargo}
go_module=bindings/go/memiavlsdk/tools
tools=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}/notices")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
rule=$(printf '=%.0s' {1..80})

fail() { echo "notices: $*" >&2; exit 1; }
heading() { printf '\n%s\n%s\n%s\n\n' "$rule" "$1" "$rule"; }

# Both tools also warn of code that is not in the package.
quietly() { "$@" 2>"$scratch/log" || { cat "$scratch/log" >&2; fail "$* fails"; }; }

# print_file COMPONENT DIR FILE
print_file() {
    [ -s "$2/$3" ] || fail "$1 has no licence text in $2/$3"
    heading "$1: $3"
    cat "$2/$3"
}

print_crates() {
    "$cargo" install --quiet --locked --debug --root "$tools" --target-dir "$tools/build" "$cargo_3pl"
    # Our own crates are those with a path.
    "$cargo" tree --locked --edges normal --prefix none -p memiavl-cli -p memiavl-c "${targets[@]}" |
        awk 'NF && !/ \(\// { print $1, $2 }' >"$scratch/crates"
    quietly "$tools/bin/cargo-3pl" --source "$supplied" "${targets[@]}" >"$scratch/texts"

    # cargo-3pl also has the crates of the tests. Its titles are NAME FILE, or NAME VERSION FILE.
    awk -v rule="$rule" -v supplied="$supplied" '
        NR == FNR { texts[$0] = 0; version[$1] = $2; next }
        $0 == rule {
            getline; getline closing
            if (closing != rule) { print "notices: cannot read the title " $0 >"/dev/stderr"; exit 1 }
            crate = $1 " " ($2 ~ /^v[0-9]/ ? $2 : version[$1])
            if (is_shipped = crate in texts) { texts[crate]++; print rule "\n" crate ": " $NF "\n" rule }
            next
        }
        is_shipped
        END {
            for (crate in texts) if (!texts[crate]) {
                directory = crate; sub(/ v/, "-", directory)
                print "notices: " crate " has no licence text; put it in " supplied "/" directory >"/dev/stderr"
                is_incomplete = 1
            }
            if (is_incomplete) exit 1
        }' "$scratch/crates" "$scratch/texts"
}

html_to_text() {
    sed -E '/<b>URL:|<title>/d; s/<[^>]*>//g; s/📦 //; s/^\s+|\s+$//g' |
        sed "s/&#34;/\"/g; s/&#39;/'/g; s/&#60;/</g; s/&#62;/>/g; s/&#38;/\&/g" | cat --squeeze-blank
}

print_rust_library() {
    local rustc=${RUSTC:-rustc} docs name licence
    docs=$("$rustc" --print sysroot)/share/doc/rust
    name="Rust standard library $("$rustc" --version | cut -d' ' -f2)"
    [ -s "$docs/COPYRIGHT-library.html" ] || fail "$docs lacks the notices of Rust; use a toolchain from rustup"
    heading "$name: COPYRIGHT"
    {
        cat "$docs/COPYRIGHT-library.html"
        awk -v wanted=" ($backtrace_crates)-[0-9]" '/<h[23]/ { is_wanted = $0 ~ wanted } is_wanted' "$docs/COPYRIGHT.html"
    } | html_to_text
    # That page only names the licences of Rust's own files.
    for licence in Apache-2.0 BSD-2-Clause LLVM-exception MIT Unicode-3.0; do
        print_file "$name" "$docs/licenses" "$licence.txt"
    done
}

print_go_modules() {
    local module version saved files file
    GOBIN=$tools/bin go install "$go_licenses"
    # It knows the standard library by GOROOT. `save`, unlike `report`, asks no server.
    (cd "$go_module" && GOROOT=$goroot PATH=$goroot/bin:$PATH CGO_ENABLED=1 \
        quietly "$tools/bin/go-licenses" save ./memiavl-import --ignore memiavl/ --save_path "$scratch/go")

    go version -m "$importer" | awk '
        $1 == "dep" { module = $2; version[module] = $3 }
        $1 == "=>" { version[module] = $3 }
        END { for (module in version) if (module !~ /^memiavl\//) print module, version[module] }' |
        sort >"$scratch/modules"
    while read -r module version; do
        saved=$scratch/go/$module
        mkdir -p "$saved"
        file=${overlooked[$module]:-}
        [ -z "$file" ] || cp "$(go -C "$go_module" list -m -f '{{.Dir}}' "$module")/$file" "$saved"
        # Of a module under the MPL it has saved the source too.
        files=$(find "$saved" -type f -regextype egrep -iregex '.*/[^/]*(licen[sc]e|copying|notice)[^/]*' -printf '%P\n' | sort)
        [ -n "$files" ] || fail "go-licenses finds no licence text of $module; if it has one, name it in $0"
        for file in $files; do print_file "$module $version" "$saved" "$file"; done
    done <"$scratch/modules"
}

print_go_library() {
    local name
    name="Go standard library $(go -C "$go_module" env GOVERSION)"
    print_file "$name" "$goroot" LICENSE
    print_file "$name" "$goroot" PATENTS
}

goroot=$(go -C "$go_module" env GOROOT)
cat <<END
The programs and libraries in this package contain the software below: Rust crates, Rust's standard
library, Go modules and Go's standard library. Where one of them offers a choice of licences, all
are printed. None of them is modified. The source of each is published under the name and the
version in its heading: \`go mod download NAME@VERSION\` gets that of a Go module.

END
print_crates
print_rust_library
print_go_modules
print_go_library
