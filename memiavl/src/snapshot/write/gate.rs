//! Lets incremental snapshots run beside a full one, so that only one of them publishes and prunes at
//! a time. The full one only writes its own directory until it has the gate to itself.

use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Gate(Mutex<Full>);

/// Where the full snapshot stands.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Full {
    /// It is being written, and the latest version waits for it.
    #[default]
    Awaited,
    /// It is being written, and the latest version no longer waits for it.
    Aside,
    /// It is aside, and an incremental one runs beside it.
    Overtaken,
    /// It is written, and waits for that one to end.
    HeldUp,
    /// It has the gate to itself from now on, so it never starves.
    Written { was_aside: bool },
}

/// An incremental snapshot holds this until it has ended.
pub(crate) struct Passage(Arc<Gate>);

impl Gate {
    /// For one that is resumed, before its first step.
    pub(super) fn set_aside(&self) {
        *self.0.lock() = Full::Aside;
    }

    pub(super) fn is_aside(&self) -> bool {
        !matches!(*self.0.lock(), Full::Awaited | Full::Written { was_aside: false })
    }

    pub(super) fn open_for_incremental(self: &Arc<Self>) -> Option<Passage> {
        let mut full = self.0.lock();
        matches!(*full, Full::Awaited | Full::Aside).then(|| {
            *full = Full::Overtaken;
            Passage(self.clone())
        })
    }

    /// For a snapshot that is written. Returns whether it may be published now.
    pub(super) fn ask_to_publish(&self) -> bool {
        let mut full = self.0.lock();
        *full = match *full {
            Full::Awaited => Full::Written { was_aside: false },
            Full::Aside => Full::Written { was_aside: true },
            Full::Overtaken => Full::HeldUp,
            same => same,
        };
        *full != Full::HeldUp
    }

    pub(super) fn holds_up(&self) -> bool {
        *self.0.lock() == Full::HeldUp
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        let mut full = self.0.0.lock();
        *full = if *full == Full::HeldUp { Full::Written { was_aside: true } } else { Full::Aside };
    }
}
