//! Which runs there are, and which blocks still wait for one.

pub(super) mod build;
pub(super) mod merge;
pub(super) mod merge_policy;
pub(super) mod names;
pub(super) mod record_list;
pub(super) mod run;
pub(super) mod seeker;
pub(super) mod summary;

use std::{
    collections::{BTreeMap, VecDeque},
    path::Path,
    sync::Arc,
};

use parking_lot::Mutex;
use snapshot_format::{Version, settings::IavlRules};

use self::summary::PAGES_PER_BYTE;
use super::{BlockSummary, Run, RunFolder, recent::Recent};
use crate::{
    Result,
    directory::Versions,
    disk,
    error::separate_damage,
    simulation::{self, Threshold},
    wal::Log,
};

const OPEN_RUNS: Threshold<usize> = Threshold::new("open runs", 128, 3);
/// Each is a map. Only very many upgrades, or intervals that no snapshot follows, give more.
const MAX_RUNS: Threshold<usize> = Threshold::new("runs of a version", 512, 12);
/// A reader indexes so many bytes of waiting blocks itself, in memory, and else replays the log.
const MAX_TAIL_BYTES: Threshold<u64> =
    Threshold::new("bytes that a reader indexes", 32 << 20, 9000);
/// Past this many, the waiting blocks are forgotten, and found again by a replay.
const MAX_WAITING: Threshold<usize> = Threshold::new("blocks that wait for a run", 16_384, 40);
/// The same past this memory for their pages.
const MAX_WAITING_BYTES: Threshold<u64> =
    Threshold::new("bytes that wait for a run", 512 << 20, 100_000);

pub(crate) struct HistoryIndex {
    pub folder: RunFolder,
    inner: Mutex<Inner>,
    open: Recent<Versions, Run>,
    /// The runs that release 75b649b has written, which have no pages. Nothing is added to them.
    older: Option<Box<Self>>,
}

#[derive(Default)]
struct Inner {
    /// The last version of each run, by its first.
    runs: BTreeMap<Version, Version>,
    /// Whether the writer of this handle keeps `runs` true. Else the directory must be asked.
    is_kept: bool,
    /// For that writer to remove.
    distrusted: Vec<Versions>,
    /// Consecutive.
    waiting: VecDeque<BlockSummary>,
    /// What they count for in a batch. Pages count once their block has left the next list.
    waiting_bytes: u64,
    /// Includes all of those whose pages are not made.
    holding_trees: Vec<BlockSummary>,
}

impl Inner {
    fn run_of(&self, version: Version) -> Option<Versions> {
        let (&first, &last) = self.runs.range(..=version).next_back()?;
        (version <= last).then_some(Versions { first, last })
    }

    fn set_runs(&mut self, runs: &[Versions]) {
        self.runs = runs.iter().map(|run| (run.first, run.last)).collect();
    }

    fn count_new_pages(&mut self) {
        let made = self.holding_trees.extract_if(.., |block| block.pages.is_made());
        self.waiting_bytes += made.map(|block| block.bytes() - block.place.span.len).sum::<u64>();
    }

    /// The runs for `wanted`, and then the waiting blocks that they lack.
    fn plan(&self, wanted: Versions) -> Option<(Vec<Versions>, Vec<BlockSummary>)> {
        let (mut runs, mut next) = (Vec::new(), wanted.first);
        while let Some(run) = self.run_of(next) {
            if runs.len() == MAX_RUNS.get() {
                simulation::note("too many runs for one version");
                return None;
            }
            runs.push(run);
            if run.last >= wanted.last {
                return Some((runs, Vec::new()));
            }
            next = run.last + 1;
        }
        let position = |version: Version| version.checked_sub(self.waiting.front()?.version);
        let (start, end) = (position(next)? as usize, position(wanted.last)? as usize);
        let tail = (end < self.waiting.len()).then(|| self.waiting.range(start..=end))?;
        if tail.clone().map(BlockSummary::bytes).sum::<u64>() > MAX_TAIL_BYTES.get() {
            simulation::note("too many blocks wait for a reader to index them");
            return None;
        }
        Some((runs, tail.cloned().collect()))
    }
}

/// What readers use.
impl HistoryIndex {
    pub(super) fn new(db: &Path) -> Self {
        let [own, older] = RunFolder::both(db).map(|folder| Self {
            folder,
            inner: Mutex::default(),
            open: Recent::new(OPEN_RUNS),
            older: None,
        });
        Self { older: Some(older.into()), ..own }
    }

    /// `None` if it is not to be trusted, or has been merged away.
    pub(crate) fn open_run(&self, versions: Versions) -> Result<Option<Arc<Run>>> {
        let run = match self.open.get(&versions) {
            Some(run) => Some(run),
            None => match separate_damage(Run::open(&self.folder, versions))? {
                Ok(run) => Some(self.open.insert(versions, Arc::new(run))),
                Err(_) => None,
            },
        };
        let run = run.filter(|run| !run.is_distrusted());
        if run.is_none() {
            self.report(versions);
        }
        Ok(run)
    }

    /// Reads the directory again, unless the writer tells of each change.
    fn refresh(&self) -> Result<()> {
        if !self.inner.lock().is_kept {
            let (runs, _) = self.folder.list()?;
            let mut inner = self.inner.lock();
            if !inner.is_kept {
                inner.set_runs(&runs);
            }
        }
        Ok(())
    }

    /// Runs that have all of `wanted`, oldest first, if there are such.
    pub(crate) fn cover(
        &self,
        wanted: Versions,
        log: &Log,
        rules: IavlRules,
    ) -> Result<Option<Vec<Arc<Run>>>> {
        let older = match (self.cover_alone(wanted, log, rules)?, &self.older) {
            (None, Some(older)) => older,
            (runs, _) => return Ok(runs),
        };
        let rest =
            wanted.without(&older.runs()?).first().map(|it| Versions { first: it.first, ..wanted });
        let start = Versions { last: rest.map_or(wanted.last, |rest| rest.first - 1), ..wanted };
        if start.last < start.first {
            return Ok(None);
        }
        let rest = rest.map_or(Ok(Some(Vec::new())), |rest| self.cover_alone(rest, log, rules))?;
        let both = older.cover_alone(start, log, rules)?.zip(rest);
        // A run that overlaps the one before it could not be checked against that.
        let fits = |(_, rest): &(_, Vec<Arc<Run>>)| {
            rest.first().is_none_or(|it| it.head.first > start.last)
        };
        Ok(both.filter(fits).map(|(start, rest)| [start, rest].concat()))
    }

    fn cover_alone(
        &self,
        wanted: Versions,
        log: &Log,
        rules: IavlRules,
    ) -> Result<Option<Vec<Arc<Run>>>> {
        // A merge may replace a run between the plan and the opening.
        for attempt in 0..3 {
            if attempt > 0 {
                self.refresh()?;
            }
            let Some((runs, tail)) = self.inner.lock().plan(wanted) else {
                if attempt > 0 {
                    break;
                }
                continue;
            };
            let runs = runs.into_iter().map(|run| self.open_run(run));
            let Some(mut runs) = runs.collect::<Result<Option<Vec<_>>>>()? else { continue };
            let mut tail = &tail[..];
            while !tail.is_empty() {
                simulation::note("reader indexes the blocks that wait");
                runs.push(Arc::new(Run::in_memory(log, rules, &mut tail)?));
            }
            return Ok(Some(runs));
        }
        Ok(None)
    }

    /// The run that has `version`. A caller that has just found none need not `look_again`.
    pub(crate) fn run_on_disk(
        &self,
        version: Version,
        look_again: bool,
    ) -> Result<Option<Arc<Run>>> {
        if look_again && self.inner.lock().run_of(version).is_none() {
            self.refresh()?;
        }
        let found = self.inner.lock().run_of(version);
        match (found, &self.older) {
            (Some(run), _) => self.open_run(run),
            (None, older) => {
                older.as_ref().map_or(Ok(None), |it| it.run_on_disk(version, look_again))
            }
        }
    }

    /// The runs without pages, in order.
    pub(crate) fn older_runs(&self) -> Result<Vec<Versions>> {
        self.older.as_ref().map_or(Ok(Vec::new()), |older| older.runs())
    }

    /// The runs on disk, in order.
    pub(crate) fn runs(&self) -> Result<Vec<Versions>> {
        self.refresh()?;
        Ok(self.inner.lock().runs.iter().map(|(&first, &last)| Versions { first, last }).collect())
    }

    fn report(&self, versions: Versions) {
        let mut inner = self.inner.lock();
        if inner.run_of(versions.first) == Some(versions) && !inner.distrusted.contains(&versions) {
            inner.distrusted.push(versions);
        }
    }

    /// Takes the damaged ones among `runs` out of use or, if none is known to be, all of them.
    pub(crate) fn distrust(&self, runs: &[Arc<Run>]) {
        let is_known = runs.iter().any(|run| run.is_distrusted());
        for run in runs.iter().filter(|run| !is_known || run.is_distrusted()) {
            run.distrust();
            if run.head.has_pages {
                self.report(run.versions());
            }
        }
    }

    pub(super) fn close_runs(&self) {
        self.open.clear();
        self.older.iter().for_each(|older| older.close_runs());
    }
}

/// What the writer uses.
impl HistoryIndex {
    /// Forgets all, as after a rollback. Readers then ask the directory until [`keep`](Self::keep).
    pub(crate) fn release(&self) {
        *self.inner.lock() = Inner::default();
        self.close_runs();
    }

    pub(crate) fn keep(&self, runs: &[Versions]) {
        let mut inner = self.inner.lock();
        inner.set_runs(runs);
        inner.is_kept = true;
    }

    /// Queues a block. Returns whether the earlier ones still wait.
    pub(crate) fn push(&self, block: BlockSummary) -> bool {
        let mut inner = self.inner.lock();
        let max_bytes = MAX_WAITING_BYTES.get();
        let is_heavy = inner.waiting_bytes >= max_bytes / PAGES_PER_BYTE
            && inner.waiting.iter().map(|it| it.pages.bytes()).sum::<u64>() >= max_bytes;
        let fits = inner.waiting.len() < MAX_WAITING.get() && !is_heavy;
        if !fits {
            simulation::note(match is_heavy {
                true => "waiting blocks forgotten for their pages",
                false => "waiting blocks forgotten",
            });
            (inner.waiting, inner.waiting_bytes, inner.holding_trees) = Default::default();
        }
        inner.waiting_bytes += block.place.span.len;
        inner.holding_trees.push(block.clone());
        inner.waiting.push_back(block);
        fits
    }

    /// The waiting blocks that still hold their trees, oldest first.
    pub(crate) fn without_pages(&self) -> Vec<BlockSummary> {
        let mut inner = self.inner.lock();
        inner.count_new_pages();
        inner.holding_trees.clone()
    }

    /// How many blocks wait, and what they count for in a batch.
    pub(crate) fn waiting(&self) -> (usize, u64) {
        let inner = self.inner.lock();
        (inner.waiting.len(), inner.waiting_bytes)
    }

    pub(crate) fn waiting_versions(&self) -> Option<Versions> {
        let waiting = &self.inner.lock().waiting;
        Some(Versions { first: waiting.front()?.version, last: waiting.back()?.version })
    }

    /// The first of them, for as long as `fits` says so.
    pub(crate) fn first_waiting(
        &self,
        mut fits: impl FnMut(&BlockSummary) -> bool,
    ) -> Vec<BlockSummary> {
        self.inner.lock().waiting.iter().take_while(|block| fits(block)).cloned().collect()
    }

    pub(crate) fn forget_waiting_through(&self, version: Version) {
        let mut inner = self.inner.lock();
        inner.holding_trees.retain(|block| block.version > version && !block.pages.is_made());
        while inner.waiting.pop_front_if(|block| block.version <= version).is_some() {}
        inner.waiting_bytes = inner.waiting.iter().map(BlockSummary::bytes).sum();
    }

    /// Puts a run that has its name in the place of those that it was merged from, if any.
    pub(crate) fn add(&self, run: Versions) {
        self.open.remove(&run);
        let runs = &mut self.inner.lock().runs;
        runs.extract_if(run.first..=run.last, |_, _| true).for_each(drop);
        runs.insert(run.first, run.last);
    }

    /// Takes a run out of use, and deletes it.
    pub(crate) fn remove(&self, run: Versions) -> Result<()> {
        let mut inner = self.inner.lock();
        if inner.run_of(run.first) == Some(run) {
            inner.runs.remove(&run.first);
        }
        inner.distrusted.retain(|&other| other != run);
        drop(inner);
        self.open.remove(&run);
        disk::remove_all(&self.folder.path_of(run))
    }

    /// Deletes the runs without pages that `is_spent`.
    pub(crate) fn remove_older(&self, is_spent: impl Fn(Versions) -> bool) -> Result<()> {
        let Some(older) = &self.older else { return Ok(()) };
        older.folder.remove(is_spent).inspect(|()| older.close_runs())
    }

    pub(crate) fn first_distrusted(&self) -> Option<Versions> {
        self.inner.lock().distrusted.first().copied()
    }

    /// The runs that have any of `versions`.
    pub(crate) fn runs_within(&self, versions: Versions) -> Vec<Versions> {
        let inner = self.inner.lock();
        let start = inner.run_of(versions.first).map_or(versions.first, |run| run.first);
        let runs = inner.runs.range(start..=versions.last.max(start));
        runs.map(|(&first, &last)| Versions { first, last }).collect()
    }
}
