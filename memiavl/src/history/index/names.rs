//! The files of the index. A run is named by its first and last version, and its format.

use std::path::{Path, PathBuf};

pub(crate) use crate::directory::HISTORY;
use crate::{Result, directory::Versions, disk};

/// An empty file in there, which tells that the database keeps no index.
pub(crate) const OFF: &str = "off";

/// The runs of one format. Those without pages serve until others have taken their place.
#[derive(Clone)]
pub(crate) struct RunFolder {
    pub dir: PathBuf,
    pub has_pages: bool,
}

impl RunFolder {
    /// Those with pages, and those without.
    pub(crate) fn both(db: &Path) -> [Self; 2] {
        [true, false].map(|has_pages| Self { dir: db.join(HISTORY), has_pages })
    }

    fn name(&self, Versions { first, last }: Versions) -> String {
        format!("{first:010}-{last:010}{}", if self.has_pages { ".2" } else { "" })
    }

    pub(crate) fn path_of(&self, run: Versions) -> PathBuf {
        self.dir.join(self.name(run))
    }

    fn parse(&self, name: &str) -> Option<Versions> {
        let (first, last) = name.split('.').next()?.split_once('-')?;
        let run = Versions { first: first.parse().ok()?, last: last.parse().ok()? };
        (self.name(run) == name && (1..=run.last).contains(&run.first)).then_some(run)
    }

    /// The runs that count, in order, and those that an interrupted merge has left.
    pub(crate) fn list(&self) -> Result<(Vec<Versions>, Vec<Versions>)> {
        let mut all = Vec::from_iter(disk::list(&self.dir)?.iter().filter_map(|it| self.parse(it)));
        all.sort_by_key(|run| (run.first, std::cmp::Reverse(run.last)));
        let mut reached = 0;
        Ok(all.into_iter().partition(|run| {
            let counts = run.first > reached;
            reached = if counts { run.last } else { reached };
            counts
        }))
    }

    /// Removes those that `is_stale`, whether they count or not.
    pub(crate) fn remove(&self, is_stale: impl Fn(Versions) -> bool) -> Result<()> {
        let (runs, hidden) = self.list()?;
        let mut stale = hidden.into_iter().chain(runs).filter(|&run| is_stale(run));
        stale.try_for_each(|run| disk::remove_all(&self.path_of(run)))
    }
}
