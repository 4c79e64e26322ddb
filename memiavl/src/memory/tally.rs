//! Counts what the kernel gives a process only so many of.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Of files, and of anonymous pages.
pub(super) static MAPS: Tally = Tally::new();

/// How many maps all databases of the process have.
pub(crate) fn maps_in_use() -> usize {
    MAPS.0.load(Relaxed)
}

pub(crate) struct Tally(AtomicUsize);

/// Counts as one until it is dropped.
pub(crate) struct Counted(&'static Tally);

impl Tally {
    pub(crate) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub(super) fn add(&'static self) -> Counted {
        self.0.fetch_add(1, Relaxed);
        Counted(self)
    }

    /// `None` if there are `most` already.
    pub(crate) fn add_within(&'static self, most: usize) -> Option<Counted> {
        let (before, counted) = (self.0.fetch_add(1, Relaxed), Counted(self));
        (before < most).then_some(counted)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
