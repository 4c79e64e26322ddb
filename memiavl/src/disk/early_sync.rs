//! Syncs a large file while it is still being written.
//!
//! Writeback only hands bytes to the drive's cache, or to the host of a virtual disk. Without this,
//! the slow part of their way would begin with the last sync.

use std::path::Path;

use super::sync_file;
use crate::{Result, task::Task};

const EVERY_BYTES: u64 = 16 << 20;

/// It promises nothing: the file still needs its own sync.
#[derive(Default)]
pub(crate) struct EarlySync {
    running: Option<Task<()>>,
    /// Since the last sync began.
    written: u64,
}

impl EarlySync {
    pub(crate) fn wrote(&mut self, path: &Path, bytes: u64) -> Result<()> {
        self.written += bytes;
        if self.written >= EVERY_BYTES && self.running.as_ref().is_none_or(Task::is_finished) {
            self.wait()?;
            let path = path.to_owned();
            self.running = Task::spawn("memiavl-flush", move |_| sync_file(&path)).ok();
            self.written = 0;
        }
        Ok(())
    }

    /// A later sync need not report a failure again.
    pub(crate) fn wait(&mut self) -> Result<()> {
        self.running.take().map_or(Ok(()), Task::join)
    }
}
