//! The files of the index. A run is named by its first and last version.

use std::path::{Path, PathBuf};

use snapshot_format::Version;

use crate::{Result, disk};

pub(crate) const HISTORY: &str = "__history";
/// An empty file in there, which tells that the database keeps no index.
pub(crate) const OFF: &str = "off";

/// Consecutive blocks, such as those of one run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Versions {
    pub first: Version,
    pub last: Version,
}

impl Versions {
    pub(crate) fn count(self) -> u32 {
        self.last - self.first + 1
    }

    /// What is left of it without `others`, which are sorted.
    pub(crate) fn without(self, others: &[Self]) -> Vec<Self> {
        let (mut left, mut next) = (Vec::new(), Some(self.first));
        for other in others.iter().filter(|other| other.first <= self.last) {
            let Some(first) = next else { break };
            left.extend((first < other.first).then(|| Self { first, last: other.first - 1 }));
            next = other.last.checked_add(1).map(|after| after.max(first));
        }
        left.extend(next.filter(|&first| first <= self.last).map(|first| Self { first, ..self }));
        left
    }

    fn name(self) -> String {
        format!("{:010}-{:010}", self.first, self.last)
    }

    pub(crate) fn path_in(self, dir: &Path) -> PathBuf {
        dir.join(self.name())
    }

    fn parse(name: &str) -> Option<Self> {
        let (first, last) = name.split_once('-')?;
        let versions = Self { first: first.parse().ok()?, last: last.parse().ok()? };
        (versions.name() == name && (1..=versions.last).contains(&versions.first))
            .then_some(versions)
    }
}

/// The runs in `dir` that count, in order, and those that an interrupted merge has left.
pub(crate) fn list_runs(dir: &Path) -> Result<(Vec<Versions>, Vec<Versions>)> {
    let mut all = Vec::from_iter(disk::list(dir)?.iter().filter_map(|name| Versions::parse(name)));
    all.sort_by_key(|run| (run.first, std::cmp::Reverse(run.last)));
    let mut reached = 0;
    Ok(all.into_iter().partition(|run| {
        let counts = run.first > reached;
        reached = if counts { run.last } else { reached };
        counts
    }))
}
