//! Power cuts, failing disks and damaged files. `MEMIAVL_TORTURE=1` makes the runs long.
#![allow(clippy::unwrap_used, clippy::panic, clippy::print_stdout, missing_docs)]

#[path = "../support/mod.rs"]
mod support;

mod allocations;
mod chains;
mod compound_sweep;
mod damage;
mod disk;
mod judge;
mod power;
#[cfg(feature = "backup")]
mod pulls;
mod repair;
mod run;
mod scenarios;
mod sweep;
mod wrecks;

/// Why a check does not hold.
type Verdict<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[macro_export]
macro_rules! require {
    ($holds:expr, $($why:tt)*) => {
        match $holds {
            true => {}
            false => return Err(format!($($why)*).into()),
        }
    };
}

fn is_long() -> bool {
    std::env::var_os("MEMIAVL_TORTURE").is_some()
}

/// `MEMIAVL_SEED` gives other runs than the usual ones.
fn rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(std::env::var("MEMIAVL_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

/// A directory in which syncs are skipped: nothing there has to survive.
fn unsynced_scratch() -> (tempfile::TempDir, memiavl::faults::Interception) {
    let dir = support::scratch();
    let skip = support::skip_syncs(dir.path());
    (dir, skip)
}
