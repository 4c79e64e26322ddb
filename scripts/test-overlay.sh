#!/usr/bin/env bash
# Runs the tests that map, lock or cut files on overlayfs, where a container without a volume keeps
# its files. A map holds no lock there. Needs root, or the right to make a user namespace.
set -euo pipefail
cd "$(dirname "$0")/.."

topics=(
    guarded_map:: guarded_maps:: logged_values:: old_reads:: views:: follower:: rollback:: rollback_into_
    large_entries:: log:: opening:: disk::lock:: beside_writer::
)

if [ "${1:-}" != --in-namespace ]; then
    scratch=$(mktemp -d)
    trap 'rmdir "$scratch"' EXIT
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(--map-root-user)
    # The mounts end with the namespace, however the tests end.
    unshare --mount "${as_root[@]}" true || { echo "test-overlay: cannot make a mount namespace" >&2; exit 1; }
    unshare --mount "${as_root[@]}" scripts/test-overlay.sh --in-namespace "$scratch"
    exit
fi

scratch=$2
mount_overlay() {
    # The scratch directory may itself be on overlayfs, which cannot be the upper layer of another.
    mount -t tmpfs tmpfs "$scratch" && mkdir "$scratch"/{lower,upper,work,root} &&
        mount -t overlay overlay -o "lowerdir=$scratch/lower,upperdir=$scratch/upper,workdir=$scratch/work" "$scratch/root" &&
        [ "$(stat --file-system --format=%T "$scratch/root")" = overlayfs ]
}
mount_overlay || { echo "test-overlay: cannot mount an overlayfs" >&2; exit 1; }

# With the flags of `make test`, so that nothing is compiled again.
TMPDIR=$scratch/root "${CARGO:-cargo}" test --workspace --all-features --locked --tests -- "${topics[@]}" |
    tee "$scratch/output"
for topic in "${topics[@]}"; do
    grep -q "^test .*$topic" "$scratch/output" || { echo "test-overlay: no test matches $topic" >&2; exit 1; }
done
