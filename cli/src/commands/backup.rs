use std::{
    ffi::c_int,
    fs,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use memiavl::{BackupOptions, BackupStore};
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag, low_level,
};

use crate::{
    locate::{self, ReadFlags},
    output::{Output, or_blank},
    progress,
};

/// Copy a database to a directory or to S3, sending only what is new
///
/// The database is only read, and may be in use. An interrupted backup does not affect earlier
/// backups. Run it again to resume. The backup of an archive node holds all of its history, which
/// `restore --archive` brings back.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl backup ~/.mychain file:///mnt/backups/mychain
  memiavl backup state.db s3://my-bucket/mychain --newest-only
  AWS_ENDPOINT_URL=http://localhost:9000 memiavl backup state.db s3://my-bucket/mychain

S3 takes its settings from the environment: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY,
AWS_SESSION_TOKEN, AWS_REGION and AWS_ENDPOINT_URL. See also: backups, expire, restore.")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// Where the backups are: file:///path or s3://bucket/prefix
    url: String,
    /// Leave out the versions before the newest snapshot
    #[arg(long)]
    newest_only: bool,
    /// Read back the objects that are reused, and replace the damaged ones
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    read_flags: ReadFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (store, db) = (BackupStore::open(&self.url)?, locate::database(&self.db)?);
        let backup = BackupOptions::default().newest_only(self.newest_only).verify(self.verify);
        let report =
            until_signal(store, |store| store.backup(db, backup, self.read_flags.options()))?;
        let repaired = Some(report.repaired_objects).filter(|&count| count > 0);
        output.report(
            &report,
            &[
                ("backup", &report.id),
                ("version", &report.version),
                ("earliest version", &report.earliest_version),
                ("app hash", &or_blank(report.app_hash)),
                ("uploaded", &HumanBytes(report.uploaded_bytes)),
                ("uploaded objects", &report.uploaded_objects),
                ("reused objects", &report.reused_objects),
                ("repaired objects", &or_blank(repaired)),
            ],
        )
    }
}

/// Runs work that holds a lease. SIGTERM and SIGINT end the process only once that is released.
pub(super) fn until_signal<T>(
    store: BackupStore,
    work: impl FnOnce(&BackupStore) -> memiavl::Result<T>,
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
        Err(memiavl::Error::Cancelled) => {}
        done => return Ok(done?),
    }
    let signal = c_int::try_from(received.load(Ordering::SeqCst))?;
    let name = low_level::signal_name(signal).unwrap_or("a signal");
    let message = format!("stopped by {name}; run the command again to finish");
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
