//! Stands in for libwasmvm: a static library with the runtime of another Rust compiler.

use std::{panic, thread};

/// Whether this library can start a thread and catch a panic of its own there.
#[unsafe(no_mangle)]
pub extern "C" fn neighbour_catches_its_panic() -> bool {
    let work = || panic::catch_unwind(|| panic!("the neighbour panics on purpose")).is_err();
    thread::spawn(work).join().unwrap_or(false)
}
