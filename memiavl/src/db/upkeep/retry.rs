//! When a failed snapshot is tried again.

use snapshot_format::Version;

// The wait doubles up to the maximum.
const FIRST_BLOCKS: Version = 8;
const MAX_BLOCKS: Version = 1024;

#[derive(Default)]
pub(super) struct Retry {
    /// The last wait; 0 if nothing has failed.
    blocks: Version,
    not_before: Version,
}

impl Retry {
    /// `version` is the latest.
    pub(super) fn postpone(&mut self, version: Version) {
        self.blocks = (2 * self.blocks).clamp(FIRST_BLOCKS, MAX_BLOCKS);
        self.not_before = version.saturating_add(self.blocks);
    }

    pub(super) fn has_failed(&self) -> bool {
        self.blocks > 0
    }

    pub(super) fn holds_back(&self, version: Version) -> bool {
        version < self.not_before
    }
}
