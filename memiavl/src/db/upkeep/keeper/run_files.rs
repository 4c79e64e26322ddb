//! Writes, merges and removes the files of the history index. They are never synced: one that a
//! power cut has damaged fails its checksums, and is built again.

use std::{collections::BTreeSet, sync::Arc};

use snapshot_format::Version;

use crate::{
    Result,
    directory::Versions,
    disk::{self, Appender},
    error::{none_if_damaged, separate_damage},
    history::{
        BlockSummary, Growth, HistoryIndex, OFF, RecordList, Run, Seeker, Sources, build_run,
        choose_merge, merge_runs,
    },
    simulation,
    snapshot::archive,
    state::ChainParams,
    task::{Stop, give_way},
    wal::{Log, SegmentFile},
};

const STAGED: &str = "run-tmp";

pub(super) struct RunFiles {
    pub sources: Arc<Sources>,
    pub chain: ChainParams,
    pub keeps_index: bool,
    /// The version that the writer began at, until the runs on disk have been looked at.
    unchecked_from: Option<Version>,
    /// No run spans a multiple of this, so that a read passes few writes of other snapshots.
    stretch: Version,
    /// The stretches whose runs may be due for a merge.
    unsettled: BTreeSet<Version>,
    /// Those that were not due in a hurry.
    put_off: BTreeSet<Version>,
    /// Blocks that come with a pause between them get a run each.
    growth: Growth,
    /// Kept only until the work pauses.
    pub scratch: RecordList,
}

impl RunFiles {
    pub(super) fn new(
        sources: Arc<Sources>,
        chain: ChainParams,
        latest: Version,
        keeps_index: bool,
    ) -> Self {
        Self {
            sources,
            chain,
            keeps_index,
            unchecked_from: Some(latest),
            stretch: 1,
            unsettled: BTreeSet::new(),
            put_off: BTreeSet::new(),
            growth: Growth::Calm,
            scratch: RecordList::default(),
        }
    }

    pub(super) fn index(&self) -> &HistoryIndex {
        &self.sources.index
    }

    pub(super) fn log(&self) -> Log {
        Log::new(self.sources.manager.dir(), self.chain.initial_version)
    }

    pub(super) fn has_looked(&self) -> bool {
        self.unchecked_from.is_none()
    }

    /// Removes the runs that end before `first`, and returns the others.
    pub(super) fn keep_from(&mut self, first: Version) -> Result<Vec<Versions>> {
        self.check_runs()?;
        let manager = &self.sources.manager;
        let record = separate_damage(archive::read_record(manager.dir()))?;
        // The archive's disk may be missing, and with it the start of the log.
        let first = if record.is_ok() { first } else { 0 };
        let config = manager.config();
        let snapshots =
            Some(config.incremental_interval).filter(|&it| it > 0).unwrap_or(config.full_interval);
        self.stretch = record.ok().flatten().map_or(0, |it| it.checkpoint_interval).max(snapshots);

        let (spent, runs): (Vec<_>, Vec<_>) =
            self.index().runs()?.into_iter().partition(|run| run.last < first);
        spent.into_iter().try_for_each(|run| self.index().remove(run))?;
        self.index().remove_older(|run| run.last < first)?;
        let crowded = runs.array_windows().map(|[a, b]| [a, b].map(|it| self.stretch_of(it.first)));
        self.unsettled = crowded.filter(|[a, b]| a == b).map(|[stretch, _]| stretch).collect();
        self.put_off.clear();
        Ok(runs)
    }

    /// Removes what a crash, a rollback or another program has left.
    fn check_runs(&mut self) -> Result<()> {
        let Some(latest) = self.unchecked_from else { return Ok(()) };
        let (index, log) = (&self.sources.index, self.log());
        let (mut runs, mut obsolete) = index.folder.list()?;
        let open = |first: Version, _| {
            let first = u64::from(first.max(log.first_version));
            SegmentFile::open(&log.segment_for(first).path).map(Arc::new)
        };
        let fits_log = |versions: Versions| {
            let run = Arc::new(Run::open(&index.folder, versions)?);
            let record = Seeker::new(run.clone()).block(versions.last)?;
            run.check_entry(versions.last, &record, &open).map(|()| run.head.rules)
        };
        // A rollback changes only the end of the log.
        while let Some(&last) = runs.last()
            && !(self.keeps_index
                && last.last <= latest
                && none_if_damaged(fits_log(last))? == Some(self.chain.rules))
        {
            obsolete.extend(runs.pop());
        }
        obsolete.iter().try_for_each(|&run| index.remove(run))?;
        index.remove_older(|run| !self.keeps_index || run.last > latest)?;
        disk::remove_all(&index.folder.dir.join(STAGED))?;
        let marker = index.folder.dir.join(OFF);
        if self.keeps_index {
            disk::remove_all(&marker)?;
        } else if !marker.exists() {
            self.make_dir()?;
            Appender::create(&marker)?;
        }
        index.keep(&runs);
        self.unchecked_from = None;
        Ok(())
    }

    fn make_dir(&self) -> Result<()> {
        if self.index().folder.dir.is_dir() {
            Ok(())
        } else {
            disk::create_dir(&self.index().folder.dir)
        }
    }

    fn stretch_of(&self, version: Version) -> Version {
        version.saturating_sub(1) / self.stretch
    }

    pub(super) fn write_runs(&mut self, mut blocks: &[BlockSummary]) -> Result<()> {
        self.growth = if blocks.len() > 1 { Growth::Hurried } else { Growth::Calm };
        while let Some(first) = blocks.first() {
            let stretch = self.stretch_of(first.version);
            let own =
                &blocks[..blocks.partition_point(|it| self.stretch_of(it.version) == stretch)];
            let (log, mut scratch) = (self.log(), std::mem::take(&mut self.scratch));
            let run = self.publish(&Stop::NEVER, |out| {
                build_run(&log, self.chain.rules, own, &mut scratch, out)
            })?;
            self.scratch = scratch;
            self.unsettled.insert(stretch);
            blocks = &blocks[run.count() as usize..];
        }
        Ok(())
    }

    /// For a pause in the blocks. Returns whether merges may have waited for it.
    pub(super) fn end_hurry(&mut self) -> bool {
        self.growth = Growth::Calm;
        let any = !self.put_off.is_empty();
        self.unsettled.append(&mut self.put_off);
        any
    }

    /// For the newest blocks, while their nodes are still in the processor's cache.
    pub(super) fn make_pages(&self) {
        // Writing the run meets a failure again.
        let blocks = self.index().without_pages();
        let left = blocks.iter().map(|block| &block.pages).filter(|pages| !pages.is_begun());
        left.for_each(|pages| drop(pages.records()));
    }

    fn publish(
        &self,
        stop: &Stop,
        write: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Versions>,
    ) -> Result<Versions> {
        let staged = self.index().folder.dir.join(STAGED);
        self.make_dir()?;
        disk::remove_all(&staged)?;
        let file = Appender::create(&staged)?;
        let written = write(&mut |piece| {
            self.make_pages();
            give_way();
            stop.check().and_then(|()| file.append(piece))
        });
        // The disk may be full.
        let run = written.inspect_err(|_| drop(disk::remove_all(&staged)))?;
        disk::rename(&staged, &self.index().folder.path_of(run))?;
        self.index().add(run);
        Ok(run)
    }

    /// The runs of a stretch that are to be merged next.
    fn due_merge(&self, stretch: Version, may_grow: bool) -> Result<Option<Vec<Arc<Run>>>> {
        let first = stretch * self.stretch + 1;
        let last = first.saturating_add(self.stretch - 1);
        let mut runs = Vec::new();
        for versions in self.index().runs_within(Versions { first, last }) {
            runs.extend(self.index().open_run(versions)?);
        }
        runs.retain(|run| run.head.first >= first);
        let has_ended = !may_grow && runs.last().is_some_and(|run| run.head.last >= last);
        let bytes = runs.iter().map(|run| run.len()).sum();
        let growth = match has_ended {
            true => self.growth.at_end(bytes, self.sources.manager.is_archive()),
            false => self.growth,
        };
        let follows =
            |a: &Arc<Run>, b: &Arc<Run>| a.head.last + 1 == b.head.first && !b.head.has_upgrades;
        Ok(runs.chunk_by(follows).find_map(|chain| {
            let sizes = Vec::from_iter(chain.iter().map(|run| run.len()));
            choose_merge(&sizes, growth).map(|chosen| chain[chosen].to_vec())
        }))
    }

    /// Returns whether there may be more to merge. `may_grow` is whether old blocks are being added.
    pub(super) fn merge(&mut self, may_grow: bool, stop: &Stop) -> Result<bool> {
        let Some(&stretch) = self.unsettled.last() else { return Ok(false) };
        let Some(runs) = self.due_merge(stretch, may_grow)? else {
            self.put_off.extend((self.growth == Growth::Hurried).then_some(stretch));
            return Ok(self.unsettled.remove(&stretch));
        };
        simulation::note("runs merged");
        match self.publish(stop, |out| merge_runs(&runs, out)) {
            Ok(_) => runs.iter().try_for_each(|run| self.index().remove(run.versions()))?,
            Err(_) if runs.iter().any(|run| run.is_distrusted()) => self.index().distrust(&runs),
            Err(error) => return Err(error),
        }
        Ok(true)
    }
}
