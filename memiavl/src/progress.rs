use std::{
    cell::Cell,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

const LOG_EVERY: Duration = Duration::from_secs(10);

/// The progress of a long operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub stage: Stage,
    /// How much is done, in the stage's unit.
    pub done: u64,
    /// How much there is in all. It is an estimate, and may change.
    pub total: u64,
}

/// A kind of long work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Replaying the log, in bytes.
    Replaying,
    /// Writing a snapshot, in bytes.
    Writing,
    /// Recomputing hashes, in keys.
    Verifying,
    /// Writing a state-sync stream, in keys.
    Exporting,
    /// Reading a state-sync stream, in bytes.
    Importing,
    /// Sending a backup, in bytes before compression: first the log, then the snapshots.
    Uploading,
    /// Fetching a backup, in bytes before compression.
    Downloading,
    /// Taking a database out of a tarball, in bytes of the tarball.
    Unpacking,
    /// Building the index files that a snapshot lacks, in keys.
    Indexing,
    /// Reading a snapshot into the page cache, in bytes.
    WarmingUp,
    /// Adding the blocks that it lacks to the history index, in blocks.
    IndexingHistory,
}

/// The caller's ear for [`Progress`].
#[derive(Clone, Default)]
pub(crate) struct Observer(Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl Observer {
    pub(crate) fn new(observe: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(observe)))
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.0.is_some()
    }

    /// Reports the sum of what it is told, from any thread.
    pub(crate) fn counter(&self, stage: Stage, total: u64) -> impl Fn(u64) + Sync + use<> {
        let (observer, done) = (self.clone(), AtomicU64::new(0));
        move |more| observer.report(stage, done.fetch_add(more, Ordering::Relaxed) + more, total)
    }

    /// The same, and it logs now and then. A node's operator has nothing else to look at.
    pub(crate) fn logging_counter(&self, stage: Stage, total: u64) -> impl Fn(u64) + use<> {
        let (observer, state) = (self.clone(), Cell::new((0, Instant::now())));
        move |more| {
            let (done, mut logged) = state.get();
            if logged.elapsed() >= LOG_EVERY {
                tracing::info!(?stage, percent = 100 * (done + more) / total.max(1), "progress");
                logged = Instant::now();
            }
            state.set((done + more, logged));
            observer.report(stage, done + more, total);
        }
    }

    pub(crate) fn report(&self, stage: Stage, done: u64, total: u64) {
        if let Some(observe) = &self.0 {
            observe(Progress { stage, done, total: total.max(done) });
        }
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}
