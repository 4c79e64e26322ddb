# Sourced by the scripts that need the static library. It builds that and the command line, and
# sets `root`, `built` (their directory) and `scratch` (removed on exit).

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root"

# Together, so that they share one build of the library with `make build`.
"${CARGO:-cargo}" build --release --locked -p memiavl-cli -p memiavl-c
built=$(cd "${CARGO_TARGET_DIR:-target}/release" && pwd)

# CGO_LDFLAGS would work too, but changing it makes Go compile the whole SDK again.
export LIBRARY_PATH="$built${LIBRARY_PATH:+:$LIBRARY_PATH}"
export CGO_ENABLED=1
# The SDK's keyring would otherwise look for a session bus, and may start one.
export DBUS_SESSION_BUS_ADDRESS=disabled:

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
