//! What of the log has reached the disk, shared by all threads that sync it.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use snapshot_format::Version;

use crate::{
    Error, Result,
    disk::{self, Appender},
    layer::LogFailure,
    simulation,
    task::unwinding_as_error,
    telemetry,
};

pub(crate) struct Durability {
    durable: AtomicU32,
    /// Never held across I/O, so an append does not wait for a sync.
    backlog: Mutex<Backlog>,
    syncing: Mutex<()>,
    /// For the values that are read from this log.
    pub(super) has_failed: LogFailure,
}

#[derive(Default)]
struct Backlog {
    unsynced: Option<Unsynced>,
    /// Since when the oldest entry that a running sync covers has waited.
    syncing_since: Option<Instant>,
    failure: Option<String>,
}

struct Unsynced {
    through: Version,
    since: Instant,
    last_segment: Arc<Appender>,
    /// By name, so that descriptors do not pile up between syncs.
    earlier_segments: Vec<PathBuf>,
    /// Whether one of the segments has a name that is not synced either.
    has_new_name: bool,
}

impl Durability {
    pub(super) fn new(durable: Version) -> Self {
        let (backlog, syncing, has_failed) = Default::default();
        Self { durable: durable.into(), backlog, syncing, has_failed }
    }

    pub(crate) fn durable_version(&self) -> Version {
        self.durable.load(Ordering::Acquire)
    }

    /// How long the oldest entry that is not synced has waited.
    pub(crate) fn waiting(&self) -> Option<Duration> {
        let backlog = self.backlog.lock();
        backlog
            .syncing_since
            .or(backlog.unsynced.as_ref().map(|unsynced| unsynced.since))
            .map(|since| since.elapsed())
    }

    pub(crate) fn failure(&self) -> Option<String> {
        self.backlog.lock().failure.clone()
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |cause| Err(Error::Poisoned { cause }))
    }

    /// After a failed sync the kernel may have dropped the pages, so a later success means nothing.
    pub(crate) fn fail(&self, error: &Error) {
        self.has_failed.set();
        telemetry::error("log", error);
        self.backlog.lock().failure.get_or_insert_with(|| error.to_string());
    }

    pub(super) fn appended(&self, version: Version, segment: &Arc<Appender>, has_new_name: bool) {
        let mut backlog = self.backlog.lock();
        let unsynced = backlog.unsynced.get_or_insert_with(|| Unsynced {
            through: version,
            since: Instant::now(),
            last_segment: segment.clone(),
            earlier_segments: Vec::new(),
            has_new_name: false,
        });
        if !Arc::ptr_eq(&unsynced.last_segment, segment) {
            let earlier = std::mem::replace(&mut unsynced.last_segment, segment.clone());
            unsynced.earlier_segments.push(earlier.path().to_owned());
        }
        unsynced.through = version;
        unsynced.has_new_name |= has_new_name;
    }

    /// Makes every entry that has been appended durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let _alone = simulation::lock(&self.syncing);
        self.check()?;
        let unsynced = {
            let mut backlog = self.backlog.lock();
            let Some(unsynced) = backlog.unsynced.take() else { return Ok(()) };
            backlog.syncing_since = Some(unsynced.since);
            unsynced
        };
        let started = Instant::now();
        match unwinding_as_error(|| self.sync_files(&unsynced)) {
            // A file could not be opened, so no sync has failed and a later one counts.
            Err(error) if error.lacks_descriptors() => {
                self.put_back(unsynced);
                return Err(error);
            }
            synced => synced.inspect_err(|error| self.fail(error))?,
        }
        self.durable.store(unsynced.through, Ordering::Release);
        self.backlog.lock().syncing_since = None;
        telemetry::log_synced(started.elapsed());
        Ok(())
    }

    fn put_back(&self, mut unsynced: Unsynced) {
        let mut backlog = self.backlog.lock();
        if let Some(newer) = backlog.unsynced.take() {
            unsynced.earlier_segments.push(unsynced.last_segment.path().to_owned());
            unsynced.earlier_segments.extend(newer.earlier_segments);
            (unsynced.through, unsynced.last_segment) = (newer.through, newer.last_segment);
            unsynced.has_new_name |= newer.has_new_name;
        }
        (backlog.unsynced, backlog.syncing_since) = (Some(unsynced), None);
    }

    fn sync_files(&self, unsynced: &Unsynced) -> Result<()> {
        unsynced.earlier_segments.iter().try_for_each(|path| disk::sync_file(path))?;
        if unsynced.has_new_name {
            disk::sync_parent(unsynced.last_segment.path())?;
        }
        unsynced.last_segment.sync()
    }
}
