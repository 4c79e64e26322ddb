//! Ends work on backups in good order when a signal comes.

use std::{
    ffi::c_int,
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use anyhow::{Result, bail};
use memiavl::BackupStore;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag, low_level,
};

use crate::progress;

/// SIGTERM and SIGINT end the process only once the work has released its lease, or closed its database.
pub fn until_signal<T>(
    store: BackupStore,
    work: impl FnOnce(&BackupStore) -> Result<T>,
) -> Result<T> {
    let (cancelled, received) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
    // The first process of a container cannot be ended by a signal of its own.
    let can_die = std::process::id() != 1;
    for signal in [SIGINT, SIGTERM].into_iter().filter(|&signal| !is_ignored(signal)) {
        // A second Ctrl-C does not wait. A second SIGTERM does, since `timeout` sends two.
        if signal == SIGINT && can_die {
            flag::register_conditional_default(signal, cancelled.clone())?;
        }
        flag::register_usize(signal, received.clone(), usize::try_from(signal)?)?;
        flag::register(signal, cancelled.clone())?;
    }
    match work(&store.cancel_on(cancelled)) {
        Err(error) if matches!(error.downcast_ref(), Some(memiavl::Error::Cancelled)) => {}
        done => return done,
    }
    let signal = c_int::try_from(received.load(Ordering::SeqCst))?;
    let name = low_level::signal_name(signal).unwrap_or("a signal");
    let message = format!("stopped by {name}; run the command again to go on");
    if can_die {
        progress::clear();
        tracing::warn!("{message}");
        // Shells and service managers tell a stop from a failure by this.
        low_level::emulate_default_handler(signal)?;
    }
    bail!(message)
}

/// A script's background jobs ignore SIGINT, and a handler would undo that. Only Linux tells.
fn is_ignored(signal: c_int) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| (mask >> (signal - 1)) & 1 == 1)
}
