//! Tells what a prune has left on the disk, and how to remove that too.

use std::path::Path;

use anyhow::Result;
use memiavl::{Db, HealthProblem, PruneReport, Version};
use serde::Serialize;

use crate::output::Output;

/// One reason why files stay.
#[derive(Serialize)]
pub struct Kept {
    by: &'static str,
    message: String,
}

/// `report` is that of a prune of `db` that has been done, or would be.
pub fn explain(db: &Db, dir: &Path, report: &PruneReport) -> Result<Vec<Kept>> {
    let manager = db.snapshot_manager();
    let (keep_recent, keep_versions) =
        (manager.config().keep_recent, manager.config().keep_versions);
    let snapshots: Vec<_> = manager.snapshots()?.iter().map(|snapshot| snapshot.version).collect();
    let (older, kept) =
        snapshots.split_at(snapshots.partition_point(|&at| at < report.oldest_kept));
    let (&newest, earlier) = kept.split_last().unwrap_or((&0, &[]));
    let (by_age, by_count) = earlier.split_at(earlier.len().saturating_sub(keep_recent as usize));
    let archive = db.history_info()?.archive;
    let is_checkpoint =
        |version: &&Version| archive.as_ref().is_some_and(|it| it.checkpoints.contains(version));
    let (checkpoints, older): (Vec<Version>, Vec<Version>) = older.iter().partition(is_checkpoint);
    let mut bases: Vec<_> = manager.trimmed_bases()?.iter().map(|base| base.version).collect();
    bases.extend(older);
    bases.retain(|version| !report.dropped_snapshots.contains(version));
    bases.sort();

    let mut reasons = Vec::new();
    let mut add = |by, message| reasons.push(Kept { by, message });
    let unreadable = db.health().problems.iter().find_map(|problem| match problem {
        HealthProblem::InvalidMetadata { version, .. } if report.oldest_kept == 0 => Some(*version),
        _ => None,
    });
    if let Some(version) = unreadable {
        let why = "cannot be read, and may need any of them; run `memiavl repair`";
        add("damage", format!("all snapshots, because snapshot {version} {why}"));
    } else if let Some(snapshots) = named(by_age) {
        let how = "--keep-versions 0 removes that";
        add(
            "keep-versions",
            format!(
                "{snapshots} and the log from there, for keep-versions = {keep_versions}; {how}"
            ),
        );
    }
    if let Some(snapshots) = named(by_count) {
        let how = "--keep-recent 0 removes that";
        add(
            "keep-recent",
            format!("{snapshots} and the log from there, for keep-recent = {keep_recent}; {how}"),
        );
    }
    if archive.is_some() {
        let checkpoints =
            named(&checkpoints).map(|named| format!(" and the checkpoints ({named})"));
        let how = "`memiavl leave-archive` removes that";
        add(
            "archive",
            format!(
                "all of the log{}, because this is an archive; {how}",
                checkpoints.unwrap_or_default()
            ),
        );
    }
    if let Some(snapshots) = named(&bases) {
        let how = "`memiavl snapshot --full --keep-recent 0` removes that";
        add("base", format!("stores of {snapshots}, as the base of incremental snapshots; {how}"));
    }
    if db.version() > newest && archive.is_none() {
        let how = "`memiavl snapshot --keep-recent 0` removes that";
        add(
            "log",
            format!(
                "the log after version {newest}, because no snapshot holds those blocks; {how}"
            ),
        );
    }
    let is_from_repair = |name: &str| name.starts_with("damaged-");
    if std::fs::read_dir(dir)?
        .flatten()
        .any(|file| file.file_name().to_str().is_some_and(is_from_repair))
    {
        add(
            "repair",
            "the damaged-K directories that repair has made; delete them when the node is well"
                .into(),
        );
    }
    Ok(reasons)
}

/// For a command that has not pruned at all.
pub fn nothing_is_remembered() -> Vec<Kept> {
    let message =
        "everything, because the database remembers no settings; --keep-recent N prunes it";
    vec![Kept { by: "no-settings", message: message.into() }]
}

fn named(snapshots: &[Version]) -> Option<String> {
    match snapshots {
        [] => None,
        [only] => Some(format!("snapshot {only}")),
        [first, .., last] => Some(format!("snapshots {first} to {last}")),
    }
}

/// Follows the report as text. In JSON the reasons are its field `kept`.
pub fn print(reasons: &[Kept], output: &mut Output) -> Result<()> {
    if output.json {
        return Ok(());
    }
    reasons.iter().try_for_each(|kept| output.line(format_args!("kept: {}", kept.message)))
}
