//! Tells from a name in a tarball whether it is part of a database, and which part.
//!
//! Only names of a known shape pass, so no name can lead outside the place of a database.

use std::path::PathBuf;

use crate::{
    directory::CONTROL,
    layer::file,
    snapshot::{archive::RECORD, dir},
    wal::{ARCHIVE, MARKER},
};

/// The names that nodes give their database.
const USUAL_PLACES: [&[&str]; 3] =
    [&["memiavl.db"], &["committer.db"], &["state_commit", "memiavl"]];
/// Sei's other stores, which have a `changelog` or a `snapshot-N` too.
const OTHER_STORES: [&str; 7] =
    [FLATKV, "state_store", "pebbledb", "rocksdb", "evm_ss", "receipt.db", "ledger"];
pub(super) const FLATKV: &str = "flatkv";

const LOGS: [&str; 2] = ["wal", "changelog"];
const SNAPSHOT_FILES: [&str; 5] =
    [dir::METADATA, dir::EXTRAS, dir::TIME, dir::HEADER, dir::TRIMMED];
const STORE_FILES: [&str; 7] = [
    file::METADATA,
    file::NODES,
    file::BRANCHES,
    file::LEAVES,
    file::KVS,
    file::INDEX,
    file::CHECKSUMS,
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A file whose presence shows that there is a snapshot.
    SnapshotFile,
    OtherFile,
    Current,
    /// Even an empty one matters: its name tells Sei from Cronos.
    LogDirectory,
    SnapshotDirectory,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Part {
    /// The database's directory in the tarball; empty if it is the tarball's top.
    pub database: String,
    pub within: PathBuf,
    pub role: Role,
}

/// Without empty steps and `.`, so an absolute name counts from the top of the tarball.
pub(super) fn steps(name: &str) -> Vec<&str> {
    name.split('/').filter(|step| !["", "."].contains(step)).collect()
}

pub(super) fn is_usual_place(database: &str) -> bool {
    USUAL_PLACES.iter().any(|place| steps(database).ends_with(place))
}

pub(super) fn part(steps: &[&str]) -> Option<Part> {
    if steps.contains(&"..") {
        return None;
    }
    // Longest first, because a store may be named `wal` or `current`.
    let (database, within, role) = (steps.len().saturating_sub(3)..steps.len()).find_map(|at| {
        let (database, within) = steps.split_at(at);
        Some((database, within, role(within)?))
    })?;
    let is_other_store = database.iter().rev().take(3).any(|step| OTHER_STORES.contains(step));
    let database = database.join("/");
    (is_usual_place(&database) || !is_other_store).then(|| Part {
        database,
        within: within.iter().collect(),
        role,
    })
}

fn is_segment_name(name: &str) -> bool {
    name.split_at_checked(20).is_some_and(|(index, suffix)| {
        index.bytes().all(|byte| byte.is_ascii_digit()) && ["", ".START", ".END"].contains(&suffix)
    })
}

fn role(within: &[&str]) -> Option<Role> {
    // A snapshot that was being written counts: later entries may be hard links to its files.
    let is_snapshot = |name: &str| {
        let stem = name.strip_suffix("-tmp").or(name.strip_suffix(dir::REPLACEMENT_SUFFIX));
        dir::parse(stem.unwrap_or(name)).is_some()
    };
    let holds_snapshot = |name: &str| is_snapshot(name) || name == dir::CURRENT;
    Some(match *within {
        [dir::CURRENT] => Role::Current,
        [CONTROL | MARKER] => Role::OtherFile,
        [log] if LOGS.contains(&log) => Role::LogDirectory,
        [log, segment] if LOGS.contains(&log) && is_segment_name(segment) => Role::OtherFile,
        [ARCHIVE, name] if name == RECORD || is_segment_name(name) => Role::OtherFile,
        [snapshot] if is_snapshot(snapshot) => Role::SnapshotDirectory,
        [snapshot, name] if holds_snapshot(snapshot) && SNAPSHOT_FILES.contains(&name) => {
            Role::SnapshotFile
        }
        [snapshot, store] if is_snapshot(snapshot) && !store.starts_with('.') => {
            Role::SnapshotDirectory
        }
        [snapshot, _, name] if holds_snapshot(snapshot) && STORE_FILES.contains(&name) => {
            Role::OtherFile
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(name: &str) -> Option<(String, String)> {
        let name = name.replace("SNAPSHOT", &dir::name(7)).replace("SEGMENT", &"0".repeat(20));
        let part = part(&steps(&name))?;
        Some((part.database, part.within.to_str()?.replace(&dir::name(7), "SNAPSHOT")))
    }

    #[test]
    fn names_are_split_at_the_database() {
        for (name, database, within) in [
            ("./SNAPSHOT/__metadata", "", "SNAPSHOT/__metadata"),
            ("/root//.app/data/x/SNAPSHOT/bank/kvs", "root/.app/data/x", "SNAPSHOT/bank/kvs"),
            ("db/SNAPSHOT/current/kvs", "db", "SNAPSHOT/current/kvs"),
            ("db/SNAPSHOT/wal/", "db", "SNAPSHOT/wal"),
            ("current/db/__control", "current/db", "__control"),
            ("rocksdb/memiavl.db/wal", "rocksdb/memiavl.db", "wal"),
        ] {
            assert_eq!(place(name), Some((database.into(), within.into())), "{name}");
        }
    }

    #[test]
    fn the_rest_of_a_node_is_no_part_of_a_database() {
        for name in [
            "data/application.db/000012.ldb",
            "data/snapshots/80/3/0",
            "data/state_commit/flatkv/changelog/SEGMENT",
            "data/state_store/cosmos_ss/pebbledb/changelog/SEGMENT",
            "cosmovisor/current/bin/appd",
            "db/SNAPSHOT/bank/._kvs",
            "db/SNAPSHOT/../kvs",
            "db/LOCK",
        ] {
            assert_eq!(place(name), None, "{name}");
        }
    }
}
