//! Lets incremental snapshots run beside a full one, so that only one of them publishes and prunes at
//! a time. The full one only writes its own directory until it has the gate to itself.

use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Gate(Mutex<Traffic>);

#[derive(Default)]
struct Traffic {
    /// Whether the latest version has stopped waiting for the full snapshot.
    is_aside: bool,
    is_written: bool,
    has_passage: bool,
}

/// An incremental snapshot holds this until it has ended.
pub(crate) struct Passage(Arc<Gate>);

impl Gate {
    pub(super) fn set_aside(&self) {
        self.0.lock().is_aside = true;
    }

    pub(super) fn is_aside(&self) -> bool {
        self.0.lock().is_aside
    }

    /// `None` once the full snapshot is written. It then goes first, so it never starves.
    pub(super) fn open_for_incremental(self: &Arc<Self>) -> Option<Passage> {
        let mut traffic = self.0.lock();
        (!traffic.is_written && !traffic.has_passage).then(|| {
            (traffic.is_aside, traffic.has_passage) = (true, true);
            Passage(self.clone())
        })
    }

    /// For a snapshot that is written. Returns whether it may be published now.
    pub(super) fn ask_to_publish(&self) -> bool {
        let mut traffic = self.0.lock();
        traffic.is_written = true;
        !traffic.has_passage
    }

    pub(super) fn holds_up(&self) -> bool {
        let traffic = self.0.lock();
        traffic.is_written && traffic.has_passage
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        self.0.0.lock().has_passage = false;
    }
}
