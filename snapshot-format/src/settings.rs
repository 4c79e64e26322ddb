//! Settings with named values, and those that a database remembers.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize, de::IntoDeserializer};

use crate::Version;

/// Which release of cosmos/iavl a chain's hashes follow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum IavlRules {
    /// iavl v0 and Sei: nodes built in a store's first commit are stamped with version 1.
    V0,
    /// iavl v1 and Cronos: every node is stamped with the version that built it.
    #[default]
    V1,
}

/// The snapshot that an incremental snapshot is based on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BaseRule {
    /// The snapshot before it: the smallest deltas, in a chain that grows.
    #[default]
    Previous,
    /// The last full snapshot: a chain of one, but each delta repeats the earlier ones.
    LastFull,
}

/// When the log is synced. In every mode a crash of the process alone loses no block.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SyncMode {
    /// Before `commit` returns.
    #[default]
    EveryCommit,
    /// By a thread, right after each commit. A power cut loses the blocks past `durable_version`.
    Background,
    /// Only by `sync`, a snapshot or `close`.
    Manual,
}

/// The input names no value of a setting.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseSettingError(String);

macro_rules! named_as_in_config {
    ($($setting:ty),*) => {$(
        impl FromStr for $setting {
            type Err = ParseSettingError;

            fn from_str(name: &str) -> Result<Self, Self::Err> {
                Self::deserialize(name.into_deserializer())
                    .map_err(|error: serde::de::value::Error| ParseSettingError(error.to_string()))
            }
        }

        impl fmt::Display for $setting {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }
    )*};
}
named_as_in_config!(IavlRules, BaseRule, SyncMode);

/// The stored form of `memiavl::SnapshotConfig`, which documents the fields and may grow.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct SnapshotSettings {
    pub full_interval: Version,
    pub incremental_interval: Version,
    pub incremental_trees: Vec<String>,
    pub base: BaseRule,
    pub writer_limit: u32,
    pub keep_recent: u32,
    pub keep_versions: Version,
}
