CARGO ?= cargo
MEMIAVL := $(or $(CARGO_TARGET_DIR),target)/release/memiavl
# On a disk the tests wait for syncs most of the time.
TEST_DIR := $(or $(TMPDIR),$(shell df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 && $$4 > 4000000 { print $$6 }'),/tmp)
CARGO_TEST := $(CARGO) test --workspace --all-features --locked
TEST := TMPDIR=$(TEST_DIR) $(CARGO_TEST)
# The longest tests. `make test` leaves them to `make test-long`.
LONG := schedule_never_changes removing_any_one_sync power::failure_of_any_change compound_sweep:: long_line_gives
TOOLS := api-diff import-cycles
manifest_of = --manifest-path scripts/$(1)/Cargo.toml
build_of = $(call manifest_of,$(1)) --locked --target-dir $(or $(CARGO_TARGET_DIR),target)/api/tool

.PHONY: build import-tool demo check test test-long test-overlay test-go test-bindings test-network test-wasmd test-evm test-dependencies vet-go check-api torture sanitize lint quick-lint examples bench bench-cold bench-sdk bench-evm bench-fleet soak

build:
	$(CARGO) build --release --locked -p memiavl-cli

import-tool:
	scripts/import-tool.sh

demo: build
	scripts/demo.sh $(MEMIAVL)

# For use before each commit.
check: quick-lint
	$(TEST) --lib --test db --test transfer

test:
	$(TEST) -- $(addprefix --skip ,$(LONG))
ifeq ($(shell id -u),0)
	$(TEST) --test cli -- --ignored users::
endif

test-long:
	$(TEST) --tests -- $(LONG)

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

test-evm: import-tool
	scripts/test-evm.sh

test-dependencies:
	go -C bindings/go/tests/dependencies test -count=1 -timeout=20m .

.PHONY: test-monitoring
test-monitoring:
	scripts/test-monitoring.sh

vet-go:
	scripts/vet-go.sh

check-api:
	$(CARGO) test $(call build_of,api-diff)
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
	MEMIAVL_TORTURE=1 $(CARGO_TEST) --no-fail-fast -- --nocapture --include-ignored \
		power:: power_cut_at sweep:: kill_ fuzz_ readers_see limit_ schedule_never

# Needs a nightly toolchain.
sanitize:
	RUSTFLAGS=-Zsanitizer=address $(CARGO) +nightly test --locked -p memiavl --lib --test db --test torture \
		--target $$(rustc --print host-tuple)

quick-lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --all-features --locked -- -D warnings
	$(CARGO) run $(call build_of,import-cycles) -- \
		snapshot-format/src/lib.rs memiavl/src/lib.rs cli/src/main.rs bindings/c/src/lib.rs

lint: quick-lint
	$(CARGO) clippy -p memiavl --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --workspace --no-deps --all-features --locked
	$(foreach tool,$(TOOLS),$(CARGO) fmt $(call manifest_of,$(tool)) --check && \
		$(CARGO) clippy $(call build_of,$(tool)) --all-targets -- -D warnings &&) \
		$(CARGO) test $(call build_of,import-cycles)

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

bench-evm:
	scripts/bench-evm.sh $(BENCH_FLAGS)

bench-fleet:
	scripts/bench-fleet.sh $(BENCH_FLAGS)

soak: build
	$(MEMIAVL) bench --soak --blocks 20000
