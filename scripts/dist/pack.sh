#!/usr/bin/env bash
# Packs what `make dist` has built into target/dist. docs/embed/bindings.md describes the package.
# Arguments are further Rust targets to build the library for, such as aarch64-unknown-linux-gnu.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${CARGO_TARGET_DIR:-target}
tools=(memiavl memiavl-import)

# platform_of RUST_TARGET
platform_of() {
    case $1 in
        x86_64-unknown-linux-*) echo linux_amd64 ;;
        aarch64-unknown-linux-*) echo linux_arm64 ;;
        *) echo "make dist is for x86-64 and arm64 Linux, not for $1" >&2; exit 2 ;;
    esac
}

host_target=$("${RUSTC:-rustc}" --print host-tuple)
host=$(platform_of "$host_target")
name=memiavl-$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)-${host/_/-}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
package=$scratch/$name
mkdir -p "$package"/{bin,include,"lib/$host"}

# Tracked files only: a directory in which a node has run also holds its keys. Of the modules
# within ours, only the second generation and the example chain go in.
mapfile -t other_modules < <(git ls-files 'bindings/go/*/*/go.mod' | sed -E '/\/(v2|exampled)\/go.mod$/d; s/go.mod$//; s/^/:!/')
git ls-files -z LICENSE README.md docs monitoring bindings/go/memiavl bindings/go/memiavlsdk ':!*_test.go' ':!*_test.yml' ':!*/testdata/*' "${other_modules[@]}" |
    xargs -0 cp --parents --target-directory="$package"
cp bindings/c/include/memiavl.h "$package/include"
for tool in "${tools[@]}"; do
    cp "$target/release/$tool" "$package/bin"
done

scripts/dist/seal-library.sh "$target/release/libmemiavl_c.a" "$package/lib/$host/libmemiavl_c.a"
for cross in "$@"; do
    platform=$(platform_of "$cross")
    # In a directory of its own, so that another cargo does not make the host's build start over.
    "${CROSS_CARGO:-${CARGO:-cargo}}" build --release --locked -p memiavl-c --target "$cross" --target-dir "$target/cross"
    mkdir "$package/lib/$platform"
    scripts/dist/seal-library.sh "$target/cross/$cross/release/libmemiavl_c.a" \
        "$package/lib/$platform/libmemiavl_c.a" "${cross%%-*}-linux-gnu-"
done
scripts/dist/embed-libraries.sh "$package/bindings/go/memiavl" "$package/lib"
scripts/dist/notices.sh "$package/bin/memiavl-import" "$host_target" "$@" >"$package/THIRD-PARTY-NOTICES.txt"

(cd "$package" && find . -type f -printf '%P\0' | LC_ALL=C sort -z | xargs -0 sha256sum) >"$scratch/SHA256SUMS"
mv "$scratch/SHA256SUMS" "$package"

# No owner, order or time of this machine, so that the same files give the same package.
rm -rf "$target/dist"
mkdir "$target/dist"
tar --create --directory="$scratch" --sort=name --owner=0 --group=0 --numeric-owner --mode=go=rX \
    --mtime="@$(git log -1 --format=%ct)" "$name" | gzip --no-name >"$target/dist/$name.tar.gz"
(cd "$target/dist" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$target/dist/$name.tar.gz"
