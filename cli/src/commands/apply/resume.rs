//! Checks that the blocks which `apply` skips are the ones that the database has.

use std::path::PathBuf;

use anyhow::{Result, bail};
use memiavl::{BlockReader, Db, Error, Hash, Version};

use crate::{input::Expected, output::AnswerIsNo};

pub struct Resume {
    dir: PathBuf,
    pub skipped: u64,
    /// The log, with the version and app hash of the last block read from it.
    log: Option<(BlockReader, Version, Option<Hash>)>,
    /// No block before this one is in the log.
    log_starts: Version,
    lost_blocks: Vec<(Version, Version)>,
    lost_versions: Vec<(Version, Version)>,
    /// The last skipped block with hashes. The state there is loaded and compared in full.
    last: Option<Expected>,
}

impl Resume {
    pub fn new(dir: PathBuf, db: &Db) -> Self {
        let archive = db.history_info().ok().and_then(|history| history.archive);
        let (lost_blocks, lost_versions) =
            archive.map(|it| (it.lost_blocks, it.lost_versions)).unwrap_or_default();
        Self { dir, skipped: 0, log: None, log_starts: 0, lost_blocks, lost_versions, last: None }
    }

    pub fn skip(&mut self, db: &Db, block: Expected) -> Result<()> {
        self.skipped += 1;
        if !block.has_hashes() || is_within(&self.lost_versions, block.version) {
            return Ok(());
        }
        if let Some(expected) = block.app_hash
            && let Some(sealed) = self.logged_hash(block.version)?
            && sealed != expected
        {
            // Loading the state names the stores that differ, if it is still there.
            compare(db, &block)?;
            return refuse(&block, &[format!("the app hash is {sealed}, not {expected}")]);
        }
        self.last = Some(block);
        Ok(())
    }

    /// Called after a run of skipped blocks.
    pub fn check(&mut self, db: &Db) -> Result<()> {
        self.log = None;
        if let Some(block) = self.last.take()
            && !compare(db, &block)?
            && block.version < self.log_starts.max(db.earliest_version()?)
        {
            tracing::warn!(
                "{}: version {} is older than the database's history, so it cannot be checked, and may be of another chain",
                block.origin,
                block.version
            );
        }
        Ok(())
    }

    fn logged_hash(&mut self, version: Version) -> Result<Option<Hash>> {
        if version < self.log_starts || is_within(&self.lost_blocks, version) {
            return Ok(None);
        }
        if self.log.as_ref().is_none_or(|&(_, at, _)| {
            at > version || self.lost_blocks.iter().any(|it| (at..version).contains(&it.1))
        }) {
            match BlockReader::open(&self.dir, Some(version)) {
                Err(Error::BlocksUnavailable { earliest, .. }) => self.log_starts = earliest,
                opened => self.log = Some((opened?, 0, None)),
            }
        }
        let Some((reader, at, app_hash)) = &mut self.log else { return Ok(None) };
        while *at < version
            && let Some(block) = reader.next_block()?
        {
            (*at, *app_hash) = (block.version, block.app_hash);
        }
        Ok(app_hash.filter(|_| *at == version))
    }
}

fn is_within(ranges: &[(Version, Version)], version: Version) -> bool {
    ranges.iter().any(|&(first, last)| (first..=last).contains(&version))
}

/// Returns whether the database still has the version.
fn compare(db: &Db, block: &Expected) -> Result<bool> {
    let view = match db.view_at(block.version) {
        Err(Error::VersionUnavailable { .. }) => return Ok(false),
        view => view?,
    };
    let differences = block.differences(view.app_hash(), |store| {
        view.store(store).ok().map(|store| store.root_hash())
    });
    if differences.is_empty() { Ok(true) } else { refuse(block, &differences) }
}

fn refuse<T>(block: &Expected, differences: &[String]) -> Result<T> {
    let Expected { origin, version, .. } = block;
    bail!(AnswerIsNo(format!(
        "{origin}: the input is of another chain; in the database at version {version}\n  {}",
        differences.join("\n  ")
    )))
}
