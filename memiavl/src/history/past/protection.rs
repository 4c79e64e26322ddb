//! Keeps the views of old versions valid when their files are removed.
//!
//! Mapping all that a view may need would take longer than its first read. So the writer's views
//! map each file when they need it, and the rest just before the writer removes it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use snapshot_format::Version;

use super::version::{Hold, PastVersion};
use crate::simulation;

#[derive(Default)]
pub(crate) struct Protection(Mutex<Views>);

#[derive(Default)]
struct Views {
    /// Those that do not hold all their files.
    exposed: Vec<Weak<PastVersion>>,
    removals: Removals,
}

/// For each kind of [`Hold`], how many removals have asked for it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Removals {
    begun: [u64; 2],
    ended: [u64; 2],
}

impl Removals {
    /// The most that any removal has asked for which was under way at `earlier`, or since.
    pub(crate) fn since(self, earlier: Self) -> Option<Hold> {
        let has_run = |&hold: &Hold| self.begun[hold as usize] != earlier.ended[hold as usize];
        [Hold::AllSegments, Hold::LiveSegments].into_iter().find(has_run)
    }
}

/// While it lives, each new view holds its files from the start.
#[must_use]
pub(crate) struct Removal<'a>(&'a Protection, Hold);

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.0.0.lock().removals.ended[self.1 as usize] += 1;
    }
}

impl Protection {
    /// Call this before files are removed. The views on a snapshot that `is_at_risk` take hold of
    /// theirs.
    pub(crate) fn begin_removal(
        &self,
        hold: Hold,
        is_at_risk: impl Fn(Version) -> bool,
    ) -> Removal<'_> {
        self.protect(hold, |view| is_at_risk(view.snapshot.version))
    }

    /// The same for a rollback to `version`, which keeps the snapshots up to `base`. It changes
    /// no byte of the log that a view up to `version` reads.
    pub(crate) fn begin_rollback(&self, version: Version, base: Version) -> Removal<'_> {
        self.protect(Hold::AllSegments, |it| it.version > version || it.snapshot.version > base)
    }

    fn protect(&self, hold: Hold, is_at_risk: impl Fn(&PastVersion) -> bool) -> Removal<'_> {
        let mut views = self.0.lock();
        views.removals.begun[hold as usize] += 1;
        let exposed = Vec::from_iter(views.exposed.iter().filter_map(Weak::upgrade));
        drop(views);
        let mut failures = exposed.iter().filter(|view| is_at_risk(view)).filter_map(|view| {
            simulation::note("old view takes hold of its files");
            view.hold_files(hold).err()
        });
        if let Some(error) = failures.next() {
            let views = 1 + failures.count();
            tracing::warn!(views, %error, "some old views cannot keep their files");
        }
        Removal(self, hold)
    }

    /// For a handle that is not, or no longer, the writer: files may go at any time.
    pub(crate) fn expect_other_writers(&self) {
        std::mem::forget(self.begin_removal(Hold::LiveSegments, |_| true));
    }

    pub(crate) fn removals(&self) -> Removals {
        self.0.lock().removals
    }

    /// `since` is from before the view chose its files. Returns what it must hold at once,
    /// unless they are sure to stay until it is told.
    pub(super) fn watch_over(&self, view: &Arc<PastVersion>, since: Removals) -> Option<Hold> {
        let Views { exposed, removals } = &mut *self.0.lock();
        if exposed.len() == exposed.capacity() {
            exposed.retain(|view| view.strong_count() > 0);
            exposed.reserve(exposed.len());
        }
        exposed.push(Arc::downgrade(view));
        removals.since(since)
    }
}
