//! Which snapshot is due, and how it holds each store. Pure functions.

use std::fmt;

use serde::Serialize;
use snapshot_format::{Version, incremental::TreeKind, settings::BaseRule};

use super::SnapshotConfig;

/// Whether a snapshot is full or incremental.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SnapshotKind {
    /// The whole state, in Go's format.
    Full,
    /// The nodes that earlier snapshots lack.
    Incremental,
}

impl fmt::Display for SnapshotKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What the schedule needs to know of the snapshots on disk.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct OnDisk {
    /// The newest usable snapshot; 0, the empty one, is no base.
    pub newest: Version,
    pub last_full: Version,
    /// Whether the newest snapshot was written beside the last full one, and does not stand on it.
    pub has_unused_full: bool,
    /// Multiples before the chain's first version were not missed.
    pub first_version: Version,
}

/// The newest checkpoint of an archive.
#[derive(Debug, Clone, Copy)]
pub(super) struct LastCheckpoint {
    pub version: Version,
    pub interval: Version,
    /// The newest snapshot at the time. A later one may be a checkpoint too.
    pub as_of: Version,
}

/// One snapshot to write.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct SnapshotPlan {
    /// `None` for a full snapshot.
    pub base_version: Option<Version>,
    pub last_full_version: Version,
    /// Whether the deltas take in those that are newer than the base.
    pub merges: bool,
    /// If the caller asks for an incremental snapshot, a store is written as a delta even if its
    /// deltas are then larger than a full copy.
    pub insist_on_deltas: bool,
    /// Whether a large store stays a delta where the rules ask for a rewrite, because a full snapshot
    /// in the background will do that.
    pub defers_rewrites: bool,
    /// Whether unchanged stores may be hard-linked. A restore must share nothing with its source.
    pub may_link: bool,
    /// Whether the source is a scratch copy, whose files may become the snapshot's own.
    pub may_adopt: bool,
    /// Whether files are checked before they are copied from, where no check of the hashes follows.
    pub checks_sources: bool,
    /// Whether the stores that are written in full are checked, node by node, on their way.
    pub checks_nodes: bool,
    /// Whether some layers lie outside the database. Nothing may stand on those, or link to them.
    pub has_foreign_layers: bool,
}

impl SnapshotPlan {
    pub(super) const FULL: Self = Self {
        base_version: None,
        last_full_version: 0,
        merges: false,
        insist_on_deltas: false,
        defers_rewrites: false,
        may_link: true,
        may_adopt: false,
        checks_sources: true,
        checks_nodes: false,
        has_foreign_layers: false,
    };

    pub(crate) fn kind(&self) -> SnapshotKind {
        if self.base_version.is_some() { SnapshotKind::Incremental } else { SnapshotKind::Full }
    }
}

fn passed_multiple(interval: Version, since: Version, version: Version, disk: OnDisk) -> bool {
    let since = since.max(disk.first_version.saturating_sub(1));
    interval > 0 && version / interval > since / interval
}

/// Whether a multiple of either interval has been reached and not yet served.
pub(super) fn is_due(config: &SnapshotConfig, disk: OnDisk, version: Version) -> bool {
    version > disk.newest
        && (passed_multiple(config.full_interval, disk.last_full, version, disk)
            || passed_multiple(config.incremental_interval, disk.newest, version, disk))
}

pub(super) fn lacks_due_full(config: &SnapshotConfig, disk: OnDisk) -> bool {
    passed_multiple(config.full_interval, disk.last_full, disk.newest, disk)
}

/// Whether an incremental snapshot is due while the full one of version `full` is written.
pub(super) fn is_due_beside(
    config: &SnapshotConfig,
    disk: OnDisk,
    full: Version,
    version: Version,
) -> bool {
    passed_multiple(config.incremental_interval, disk.newest.max(full), version, disk)
}

/// The snapshot to write at `version`, due or not; `None` if it is there already.
pub(super) fn plan(
    config: &SnapshotConfig,
    disk: OnDisk,
    version: Version,
    wanted: Option<SnapshotKind>,
) -> Option<SnapshotPlan> {
    let replaces_incremental = wanted == Some(SnapshotKind::Full) && disk.last_full < version;
    if version <= disk.newest && !replaces_incremental {
        return None;
    }
    let incremental = match wanted {
        Some(kind) => kind == SnapshotKind::Incremental,
        None => {
            config.incremental_interval > 0
                && !passed_multiple(config.full_interval, disk.last_full, version, disk)
        }
    };
    let is_on_full = config.base == BaseRule::LastFull || disk.has_unused_full;
    let base = if is_on_full { disk.last_full } else { disk.newest };
    let base_version = (incremental && base > 0).then_some(base);
    Some(SnapshotPlan {
        base_version,
        last_full_version: disk.last_full,
        insist_on_deltas: wanted.is_some(),
        ..SnapshotPlan::FULL
    })
}

/// Makes a snapshot that will be a checkpoint stand on the last one. Else it would keep every
/// snapshot between the two, as its bases.
pub(super) fn thin_out(plan: SnapshotPlan, version: Version, last: LastCheckpoint) -> SnapshotPlan {
    let base = last.version.max(plan.last_full_version);
    let is_checkpoint = version / last.interval > last.version / last.interval;
    match is_checkpoint && plan.base_version == Some(last.as_of) && base < last.as_of {
        true => SnapshotPlan { base_version: Some(base), merges: true, ..plan },
        false => plan,
    }
}

/// What is known of a store that has a base, once its modified nodes are counted.
#[derive(Debug, Clone, Copy)]
pub(super) struct StoreFacts {
    pub changed: bool,
    /// The layers that a delta would stand on.
    pub depth: usize,
    /// The most layers that the store may have.
    pub max_depth: usize,
    /// The bytes of the deltas that the store would have, the new one included.
    pub chain_bytes: u64,
    /// About the bytes of a full copy; 0 for an empty store.
    pub full_bytes: u64,
}

pub(super) fn tree_kind(facts: StoreFacts, insist_on_deltas: bool) -> TreeKind {
    let outweighs = facts.chain_bytes > facts.full_bytes && !insist_on_deltas;
    if !facts.changed {
        TreeKind::Unchanged
    } else if facts.full_bytes == 0 || facts.depth >= facts.max_depth || outweighs {
        TreeKind::Full
    } else {
        TreeKind::Delta
    }
}

#[cfg(test)]
mod tests {
    use super::{SnapshotKind::*, *};

    #[derive(Debug, PartialEq)]
    enum Outcome {
        Nothing,
        FullOne,
        On(Version),
    }
    use Outcome::*;

    fn outcome(plan: Option<SnapshotPlan>) -> Outcome {
        plan.map_or(Nothing, |plan| plan.base_version.map_or(FullOne, On))
    }

    fn config(incremental_interval: Version, base: BaseRule) -> SnapshotConfig {
        SnapshotConfig { full_interval: 100, incremental_interval, base, ..Default::default() }
    }

    #[test]
    fn schedule_under_both_base_rules() {
        // Incremental interval, first version, last full, newest, version; then both outcomes.
        let table = [
            ((10, 1, 0, 0, 9), Nothing, Nothing),
            ((10, 1, 0, 0, 10), FullOne, FullOne),
            ((10, 1, 10, 10, 10), Nothing, Nothing),
            ((10, 1, 10, 10, 19), Nothing, Nothing),
            ((10, 1, 10, 10, 20), On(10), On(10)),
            ((10, 1, 10, 20, 30), On(20), On(10)),
            ((10, 1, 10, 90, 100), FullOne, FullOne),
            ((10, 1, 100, 100, 110), On(100), On(100)),
            // Missed multiples are made up, once.
            ((10, 1, 10, 20, 47), On(20), On(10)),
            ((10, 1, 10, 47, 48), Nothing, Nothing),
            ((10, 1, 10, 90, 103), FullOne, FullOne),
            ((10, 1, 10, 101, 102), FullOne, FullOne),
            ((10, 1, 103, 103, 104), Nothing, Nothing),
            // The full interval need not be a multiple of the other.
            ((30, 1, 30, 90, 100), FullOne, FullOne),
            ((30, 1, 100, 100, 120), On(100), On(100)),
            ((0, 1, 0, 0, 99), Nothing, Nothing),
            ((0, 1, 100, 100, 200), FullOne, FullOne),
            // A chain that starts late has missed nothing.
            ((10, 555, 0, 0, 555), Nothing, Nothing),
            ((10, 555, 0, 0, 560), FullOne, FullOne),
            ((10, 560, 0, 0, 560), FullOne, FullOne),
        ];
        for (case, previous, last_full_rule) in table {
            let (interval, first_version, last_full, newest, version) = case;
            let disk = OnDisk { newest, last_full, first_version, ..OnDisk::default() };
            for (base, expected) in
                [(BaseRule::Previous, previous), (BaseRule::LastFull, last_full_rule)]
            {
                let config = config(interval, base);
                let due =
                    plan(&config, disk, version, None).filter(|_| is_due(&config, disk, version));
                assert_eq!(outcome(due), expected, "{case:?} {base}");
            }
        }
    }

    #[test]
    fn snapshot_on_request() {
        // Incremental interval, last full, newest, version, kind asked for.
        let table = [
            ((10, 0, 0, 0, Some(Full)), Nothing),
            ((10, 0, 0, 5, Some(Incremental)), FullOne),
            ((10, 10, 10, 15, None), On(10)),
            ((0, 10, 10, 15, None), FullOne),
            ((0, 10, 10, 15, Some(Incremental)), On(10)),
            ((10, 10, 90, 100, Some(Incremental)), On(90)),
            ((10, 10, 20, 20, None), Nothing),
            ((10, 10, 20, 20, Some(Incremental)), Nothing),
            ((10, 10, 20, 20, Some(Full)), FullOne),
            ((10, 20, 20, 20, Some(Full)), Nothing),
        ];
        for (case, expected) in table {
            let (interval, last_full, newest, version, wanted) = case;
            let disk = OnDisk { newest, last_full, first_version: 1, ..OnDisk::default() };
            let planned = plan(&config(interval, BaseRule::Previous), disk, version, wanted);
            assert_eq!(outcome(planned), expected, "{case:?}");
        }
    }

    #[test]
    fn incremental_snapshots_go_on_beside_a_full_one_and_then_move_onto_it() {
        let config = config(10, BaseRule::Previous);
        let before = OnDisk { newest: 90, last_full: 10, first_version: 1, has_unused_full: false };
        assert_eq!(
            [109, 110].map(|version| is_due_beside(&config, before, 100, version)),
            [false, true]
        );
        let after = OnDisk { newest: 120, last_full: 100, has_unused_full: true, ..before };
        assert_eq!(outcome(plan(&config, after, 121, None)), On(100));
    }

    #[test]
    fn insisting_skips_only_the_weight_rule() {
        use TreeKind::{Delta, Full, Unchanged};
        const MAX_CHAIN: usize = 64;
        let table = [
            ((false, MAX_CHAIN, 900, 100), Unchanged, Unchanged),
            ((true, 1, 100, 100), Delta, Delta),
            ((true, 1, 101, 100), Full, Delta),
            ((true, MAX_CHAIN - 1, 1, 100), Delta, Delta),
            ((true, MAX_CHAIN, 1, 100), Full, Full),
            ((true, 1, 0, 0), Full, Full),
        ];
        for ((changed, depth, chain_bytes, full_bytes), scheduled, insisted) in table {
            let facts =
                StoreFacts { changed, depth, max_depth: MAX_CHAIN, chain_bytes, full_bytes };
            assert_eq!(
                [false, true].map(|insist| tree_kind(facts, insist)),
                [scheduled, insisted],
                "{facts:?}"
            );
        }
    }
}
