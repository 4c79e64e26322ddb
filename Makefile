CARGO ?= cargo
MEMIAVL := $(or $(CARGO_TARGET_DIR),target)/release/memiavl
API_DIFF := --manifest-path scripts/api-diff/Cargo.toml
API_DIFF_BUILD := $(API_DIFF) --locked --target-dir $(or $(CARGO_TARGET_DIR),target)/api/tool

.PHONY: build import-tool demo test test-overlay test-go test-bindings test-network test-wasmd test-dependencies vet-go check-api torture sanitize lint examples bench bench-cold bench-sdk soak

build:
	$(CARGO) build --release --locked -p memiavl-cli

import-tool:
	scripts/import-tool.sh

demo: build
	scripts/demo.sh $(MEMIAVL)

test:
	$(CARGO) test --workspace --all-features --locked
ifeq ($(shell id -u),0)
	$(CARGO) test --workspace --all-features --locked --test cli -- --ignored users::
endif

test-overlay:
	CARGO="$(CARGO)" scripts/test-overlay.sh

test-go: build
	scripts/test-go.sh $(MEMIAVL)
	cd bench && go test -vet=off .

test-bindings:
	scripts/test-bindings.sh

test-network:
	scripts/test-network.sh

test-wasmd: import-tool
	scripts/test-wasmd.sh

test-dependencies:
	go -C bindings/go/tests/dependencies test -count=1 -timeout=20m .

vet-go:
	scripts/vet-go.sh

check-api:
	$(CARGO) test $(API_DIFF_BUILD)
	scripts/check-api.sh

.PHONY: dist test-dist test-dist-arm64

# CROSS names further Rust targets whose library goes into the package.
dist: import-tool
	CARGO="$(CARGO)" scripts/dist/pack.sh $(CROSS)

test-dist: dist
	scripts/dist/test.sh

test-dist-arm64:
	$(MAKE) dist CROSS=aarch64-unknown-linux-gnu
	scripts/dist/test.sh arm64

torture:
	MEMIAVL_TORTURE=1 $(CARGO) test --workspace --all-features --locked --no-fail-fast -- --nocapture --include-ignored \
		power:: power_cut_at sweep:: kill_ fuzz_ readers_see limit_ schedule_never

# Needs a nightly toolchain.
sanitize:
	RUSTFLAGS=-Zsanitizer=address $(CARGO) +nightly test --locked -p memiavl --lib --test db --test torture \
		--target $$(rustc --print host-tuple)

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --all-features --locked -- -D warnings
	$(CARGO) clippy -p memiavl --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --workspace --no-deps --all-features --locked
	$(CARGO) fmt $(API_DIFF) --check
	$(CARGO) clippy $(API_DIFF_BUILD) --all-targets -- -D warnings

# With the features of `make test`, so that nothing is compiled again.
examples:
	$(CARGO) run --locked --all-features --example bank

bench: build
	cd bench && go run . -memiavl $(abspath $(MEMIAVL)) $(BENCH_FLAGS)

# Takes all but 2 GB of the machine's memory while it runs.
bench-cold: build
	cd bench && go run . -memiavl $(abspath $(MEMIAVL)) -cold-mb 2000 $(BENCH_FLAGS)

bench-sdk: import-tool
	scripts/bench-sdk.sh $(BENCH_FLAGS)

soak: build
	$(MEMIAVL) bench --soak --blocks 20000
