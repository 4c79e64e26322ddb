use std::time::Duration;

use serde::Serialize;
use snapshot_format::{Hash, Version};

/// Options for a pull.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct PullOptions {
    pub(super) app_hash: Option<Hash>,
    pub(super) rewind: bool,
    pub(super) blocks_only: bool,
    pub(super) interval: Duration,
}

impl Default for PullOptions {
    fn default() -> Self {
        Self {
            app_hash: None,
            rewind: false,
            blocks_only: false,
            interval: Duration::from_millis(250),
        }
    }
}

impl PullOptions {
    /// Changes the database only if the version that it moves to has this app hash. Otherwise the
    /// error is [`AppHashMismatch`](crate::Error::AppHashMismatch). It confirms neither the versions
    /// on the way nor any block time.
    pub fn app_hash(self, app_hash: impl Into<Option<Hash>>) -> Self {
        Self { app_hash: app_hash.into(), ..self }
    }

    /// Rolls the database back if it has [diverged](crate::Error::Diverged) from the mirror, or if
    /// the publisher rolls back while it is followed. So the mirror can then delete versions.
    pub fn rewind(self, rewind: bool) -> Self {
        Self { rewind, ..self }
    }

    /// Never takes a snapshot, so the database loses no version to one. If the mirror lacks a block,
    /// the error is [`BlocksUnavailable`](crate::Error::BlocksUnavailable).
    pub fn blocks_only(self, blocks_only: bool) -> Self {
        Self { blocks_only, ..self }
    }

    /// How long a [`Puller`](crate::Puller) waits before it asks the mirror again; 250 ms by default.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }
}

/// What a pull has done.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PullReport {
    /// The database's version before.
    pub previous_version: Version,
    /// Its version now.
    pub version: Version,
    /// The app hash of that version.
    pub app_hash: Hash,
    /// The latest version that the mirror had.
    pub mirror_version: Version,
    /// The version that the database was first rolled back to.
    pub rolled_back_to: Option<Version>,
    /// The snapshot that took the place of all earlier versions.
    pub snapshot: Option<Version>,
    /// The bytes that came from the mirror.
    pub downloaded_bytes: u64,
    /// The first of the last versions that came from Go's log entries, which state no app hash.
    /// `None` also when an expected app hash has confirmed them.
    pub unverified_from: Option<Version>,
}
