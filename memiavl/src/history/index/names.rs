//! The files of the index. A run is named by its first and last version.

use std::path::{Path, PathBuf};

pub(crate) use crate::directory::HISTORY;
use crate::{Result, directory::Versions, disk};

/// An empty file in there, which tells that the database keeps no index.
pub(crate) const OFF: &str = "off";

impl Versions {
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
