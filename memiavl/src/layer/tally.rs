//! Counts what the kernel gives a process only so many of.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(super) struct Tally(AtomicUsize);

/// Counts as one until it is dropped.
pub(crate) struct Counted(&'static Tally);

impl Tally {
    pub(super) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// `None` if there are `most` already.
    pub(super) fn add_within(&'static self, most: usize) -> Option<Counted> {
        let (before, counted) = (self.0.fetch_add(1, Relaxed), Counted(self));
        (before < most).then_some(counted)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
