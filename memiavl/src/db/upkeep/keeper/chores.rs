//! What the other threads of a writer tell its keeper.

use parking_lot::Mutex;
use snapshot_format::Version;

#[derive(Default)]
pub(in crate::db::upkeep) struct Chores(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    latest: Version,
    /// Whether the files have changed, so that the index may lack blocks or have too many.
    needs_survey: bool,
    /// The segments that hold nothing after this version belong in the archive.
    pack_through: Option<Version>,
    /// Whether a task is working, and will look here again before it ends.
    is_claimed: bool,
    /// Whether anything has happened since it last looked.
    has_news: bool,
}

impl Chores {
    pub(super) fn reset(&self, latest: Version) {
        *self.0.lock() = Inner { latest, needs_survey: true, has_news: true, ..Inner::default() };
    }

    pub(super) fn note_commit(&self, version: Version) {
        let mut inner = self.0.lock();
        (inner.latest, inner.has_news) = (version, true);
    }

    pub(super) fn latest(&self) -> Version {
        self.0.lock().latest
    }

    pub(in crate::db::upkeep) fn ask_for_survey(&self) {
        let mut inner = self.0.lock();
        (inner.needs_survey, inner.has_news) = (true, true);
    }

    pub(super) fn take_survey(&self) -> bool {
        std::mem::take(&mut self.0.lock().needs_survey)
    }

    pub(in crate::db::upkeep) fn ask_to_pack_through(&self, version: Version) {
        self.0.lock().pack_through = Some(version);
    }

    pub(super) fn pack_through(&self) -> Option<Version> {
        self.0.lock().pack_through
    }

    /// Unless a later prune has asked for more meanwhile.
    pub(super) fn end_packing(&self, through: Version) {
        self.0.lock().pack_through.take_if(|asked| *asked == through);
    }

    /// Returns whether the caller must start a task.
    pub(super) fn claim(&self) -> bool {
        let mut inner = self.0.lock();
        inner.has_news && !std::mem::replace(&mut inner.is_claimed, true)
    }

    pub(super) fn give_up_claim(&self) {
        let mut inner = self.0.lock();
        // The task may have left work undone.
        (inner.is_claimed, inner.has_news) = (false, true);
    }

    /// For a task that has found nothing to do. Returns whether it may end.
    pub(super) fn may_rest(&self) -> bool {
        let mut inner = self.0.lock();
        inner.is_claimed = std::mem::take(&mut inner.has_news);
        !inner.is_claimed
    }
}
