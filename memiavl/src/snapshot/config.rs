use snapshot_format::{
    Version,
    settings::{BaseRule, SnapshotSettings},
};

/// When snapshots are written, what they hold and how many are kept.
///
/// ```
/// let mut config = memiavl::SnapshotConfig::default();
/// config.incremental_interval = 500;
/// let options = memiavl::Options::default().snapshot_config(config);
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotConfig {
    /// A full snapshot is written at each version that is a multiple of this. 0 means the default,
    /// 50,000.
    pub full_interval: Version,
    /// An incremental snapshot is written at each multiple of this, unless a full one is due.
    /// Default 1,000; 0 for none.
    pub incremental_interval: Version,
    /// The stores that may be written as deltas; the others are written in full. Empty for all.
    pub incremental_trees: Vec<String>,
    /// The snapshot that a delta is based on.
    pub base: BaseRule,
    /// How many stores are written at once. 0 means the default, 1.
    pub writer_limit: u32,
    /// How many snapshots are kept besides the newest, with the files and log they need. Default 1.
    pub keep_recent: u32,
    /// How many versions before the newest snapshot stay readable, however many snapshots that
    /// takes. With the default, 0, only `keep_recent` applies.
    pub keep_versions: Version,
}

impl Default for SnapshotConfig {
    fn default() -> Self {
        Self {
            full_interval: 50_000,
            incremental_interval: 1_000,
            incremental_trees: Vec::new(),
            base: BaseRule::Previous,
            writer_limit: 1,
            keep_recent: 1,
            keep_versions: 0,
        }
    }
}

macro_rules! convert {
    ($from:ident, $to:ident, $value:expr) => {{
        let $from {
            full_interval,
            incremental_interval,
            incremental_trees,
            base,
            writer_limit,
            keep_recent,
            keep_versions,
        } = $value;
        $to {
            full_interval,
            incremental_interval,
            incremental_trees,
            base,
            writer_limit,
            keep_recent,
            keep_versions,
        }
    }};
}

impl SnapshotConfig {
    /// With each 0 that means a default replaced by it.
    pub(crate) fn resolved(mut self) -> Self {
        let defaults = Self::default();
        if self.full_interval == 0 {
            self.full_interval = defaults.full_interval;
        }
        if self.writer_limit == 0 {
            self.writer_limit = defaults.writer_limit;
        }
        self
    }

    pub(crate) fn from_stored(stored: SnapshotSettings) -> Self {
        convert!(SnapshotSettings, Self, stored)
    }

    pub(crate) fn to_stored(&self) -> SnapshotSettings {
        convert!(Self, SnapshotSettings, self.clone())
    }
}
