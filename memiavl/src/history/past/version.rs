//! An old version: the snapshot below it, and the runs that lead from there to it.

use std::{
    borrow::Cow,
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::SystemTime,
};

use snapshot_format::{
    Version,
    history::{BlockRecord, Root, Span},
    seal::{Seal, TIMED_HEAD_LEN},
};

use super::{room::Need, scan::Wanted, sources::Sources};
use crate::{
    Error, Result,
    directory::Versions,
    error::InFile,
    history::{Run, Seeker},
    simulation,
    snapshot::{Description, archive},
    state::{self, ChainParams},
    tree::Tree,
    wal::{Log, SegmentFile},
};

/// Which segments a view must hold. Packed ones go only with a rollback, or with the archive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    LiveSegments,
    AllSegments,
}

/// A view holds no more. Only an archive has so many after a snapshot, and it deletes none.
const MAX_HELD_SEGMENTS: usize = 1024;

pub(super) struct PastVersion {
    pub sources: Arc<Sources>,
    pub chain: ChainParams,
    pub version: Version,
    pub snapshot: Arc<Description>,
    /// Oldest first; at least one. The last has `version`.
    pub runs: Vec<Arc<Run>>,
    pub(super) log: Log,
    /// Those with the entries after the snapshot, by their first versions.
    segments: Vec<(Version, OnceLock<Arc<SegmentFile>>)>,
    /// How many bytes of the last segment belong to the version.
    end: u64,
    /// Each store as the snapshot has it.
    bases: Vec<OnceLock<Arc<Tree>>>,
    /// It had no room to hold files that were at risk.
    pub is_unprotected: AtomicBool,
}

/// A store, followed back through its renames.
pub(super) struct Lineage<'a> {
    /// Those that have it, newest first, each with its number there.
    pub runs: Vec<(&'a Arc<Run>, u32)>,
    /// Its name in the snapshot, unless it was added later.
    name: Option<&'a str>,
}

pub(crate) enum Unopened {
    NotIndexed,
    /// The log or the snapshot does not bear these runs out. One of the three is at fault.
    Contradicted(Vec<Arc<Run>>),
}

impl PastVersion {
    /// With the root of each store, and the version's block.
    pub(super) fn open(
        sources: &Arc<Sources>,
        version: Version,
        snapshot: Arc<Description>,
        chain: ChainParams,
    ) -> Result<(Self, Vec<Root>, BlockRecord), Unopened> {
        let log = Log::new(sources.manager.dir(), chain.initial_version);
        let first = chain.version_after(snapshot.version).unwrap_or(version).min(version);
        let wanted = Versions { first, last: version };
        let Ok(Some(runs)) = sources.index.cover(wanted, &log, chain.rules) else {
            return Err(Unopened::NotIndexed);
        };
        let mut segments = Vec::from_iter(runs.iter().flat_map(|run| {
            let needed = run.head.segment_of(first)..=version;
            run.head
                .segments
                .iter()
                .filter(move |it| needed.contains(it))
                .map(|&it| (it, OnceLock::new()))
        }));
        segments.dedup_by_key(|(first, _)| *first);
        let oldest = segments.first().map(|&(oldest, _)| u64::from(oldest));
        let has_oldest = |log: &Log| oldest.is_some_and(|oldest| log.has_segment(oldest));
        // A prune keeps a snapshot without its own block.
        let may_be_pruned = version == snapshot.version;
        // Unless it is pruned, Go or a repair has given the segment another name.
        if !has_oldest(&log) {
            return Err(match may_be_pruned {
                true => Unopened::NotIndexed,
                false => Unopened::Contradicted(runs.into_iter().take(1).collect()),
            });
        }
        if segments.len() > MAX_HELD_SEGMENTS && !sources.manager.is_archive() {
            return Err(Unopened::NotIndexed);
        }
        let stores = runs.last().map_or(0, |last| last.head.stores.len());
        let bases = (0..stores).map(|_| OnceLock::new()).collect();
        let sources = sources.clone();
        let mut past = Self {
            sources,
            chain,
            version,
            snapshot,
            runs,
            log,
            segments,
            end: 0,
            bases,
            is_unprotected: false.into(),
        };
        match past.check(first) {
            Ok((roots, record)) => {
                past.end = record.entry.end();
                Ok((past, roots, record))
            }
            Err(error) if error.is_shortage() => Err(Unopened::NotIndexed),
            Err(_) if may_be_pruned && !has_oldest(&past.log) => Err(Unopened::NotIndexed),
            Err(_) => {
                simulation::note("index contradicted");
                past.sources.close_segments();
                Err(Unopened::Contradicted(past.runs))
            }
        }
    }

    pub(super) fn wanted(&self) -> Wanted {
        Wanted { after: self.snapshot.version, through: self.version }
    }

    /// Follows the app hashes from the snapshot through the runs to the log. `first` is the first
    /// version that the runs are needed for.
    fn check(&self, first: Version) -> Result<(Vec<Root>, BlockRecord)> {
        let kernel = self.chain.engine.kernel;
        let (mut app_hash, below) = (self.snapshot.app_hash_by(kernel), self.snapshot.version);
        for run in &self.runs {
            let before = match run.head.first > below {
                true => run.head.parent_hash,
                false => Seeker::new(run.clone()).block(below)?.app_hash,
            };
            if (before, run.head.rules) != (app_hash, self.chain.rules) {
                return Err(Error::corrupt(&run.path, "it is of another history"));
            }
            app_hash = run.head.app_hash;
        }
        let last = self.runs.last().ok_or_else(|| Error::bug("an old version has no run"))?;
        let (mut seeker, version) = (Seeker::new(last.clone()), self.version);
        let (roots, record) = (seeker.roots(version)?, seeker.block(version)?);
        let named = last.head.stores.iter().zip(&roots).map(|(it, root)| (&*it.name, root.hash));
        if state::app_hash(kernel, named) != record.app_hash {
            return Err(last.damaged(format!("its roots are not those of version {version}")));
        }
        let open = |first, len| self.sources.segment(&self.log, first, len);
        last.check_entry(version, &record, &open)?;
        if !record.is_sealed {
            for run in &self.runs {
                Seeker::new(run.clone())
                    .check_entries(run.head.first.max(first)..=run.head.last.min(version), &open)?;
            }
        }
        Ok((roots, record))
    }

    /// The time in the version's own entry, which `record` describes.
    pub(super) fn logged_time(&self, record: &BlockRecord) -> Result<Option<SystemTime>> {
        if !record.is_sealed {
            return Ok(None);
        }
        let segment = self.segment(self.version)?;
        let len = record.entry.len.min(TIMED_HEAD_LEN as u64);
        let head = segment.read_once(Span { len, ..record.entry })?;
        // A view that had no room to hold the segment may have seen a rollback since.
        if Seal::stated_crc(&head) != Some(record.crc) {
            let detail = format!("it has another entry for version {} now", self.version);
            return Err(Error::corrupt(segment.path(), detail));
        }
        Seal::time_in(&head).in_file(segment.path())
    }

    pub(super) fn lineage(&self, store: u32) -> Result<Lineage<'_>> {
        let own = self.runs.last().and_then(|last| last.head.stores.get(store as usize));
        let (mut runs, mut name) = (Vec::new(), own.map(|own| own.name.as_str()));
        for run in self.runs.iter().rev() {
            let Some(later) = name else { break };
            let lacking = || run.damaged(format!("it lacks the store {later:?}"));
            let number = run.position_of(later).ok_or_else(lacking)?;
            runs.push((run, number));
            if run.head.first > self.snapshot.version {
                name = run.head.stores[number as usize].origin.as_deref();
            }
        }
        Ok(Lineage { runs, name })
    }

    pub(super) fn db(&self) -> &Path {
        self.sources.manager.dir()
    }

    /// It is borrowed if the view holds it from now on, which it does while there is room.
    pub(super) fn base(&self, store: u32) -> Result<Cow<'_, Arc<Tree>>> {
        if self.bases[store as usize].get().is_some() || Need::Optional.has_room(0) {
            return self.held_base(store).map(Cow::Borrowed);
        }
        match self.open_base(store, Need::Read) {
            Ok(tree) => Ok(Cow::Owned(Arc::new(tree))),
            Err(error) => self.bases[store as usize].get().map(Cow::Borrowed).ok_or(error),
        }
    }

    pub(super) fn held_base(&self, store: u32) -> Result<&Arc<Tree>> {
        let slot = &self.bases[store as usize];
        if let Some(base) = slot.get() {
            return Ok(base);
        }
        match self.open_base(store, Need::Held) {
            Ok(tree) => Ok(slot.get_or_init(|| Arc::new(tree))),
            // The writer may have filled the slot and removed the files meanwhile.
            Err(error) => slot.get().ok_or(error),
        }
    }

    fn open_base(&self, store: u32, need: Need) -> Result<Tree> {
        let Some(name) = self.lineage(store)?.name else { return Ok(Tree::empty()) };
        need.check_room(0, self.db())?;
        // A full snapshot may have taken the place of an incremental one.
        let now = self.sources.manager.usable_at(self.snapshot.version);
        let is_same = |now: &Arc<Description>| {
            Arc::ptr_eq(now, &self.snapshot) || now.app_hash() == self.snapshot.app_hash()
        };
        self.sources.tree(now.filter(is_same).as_ref().unwrap_or(&self.snapshot), name)
    }

    pub(super) fn is_about_log(&self, error: &Error) -> bool {
        matches!(error, Error::Corrupt { path, .. } if self.log.owns(path))
    }

    fn slot_of(&self, version: Version) -> usize {
        self.segments.partition_point(|&(first, _)| first <= version).saturating_sub(1)
    }

    /// The first version of the segment with the entry of `version`.
    pub(super) fn segment_start(&self, version: Version) -> Version {
        self.segments[self.slot_of(version)].0
    }

    fn open_segment(&self, slot: usize) -> Result<Arc<SegmentFile>> {
        let (first, held) = &self.segments[slot];
        if let Some(held) = held.get() {
            return Ok(held.clone());
        }
        // It may have been opened while it still grew.
        let len = match self.segments.get(slot + 1) {
            None => self.end,
            Some((next, _)) => {
                let run = self.runs.iter().find(|run| run.head.last >= next - 1);
                let run = run.ok_or_else(|| Error::bug("a segment starts after its runs"))?;
                Seeker::new(run.clone()).block(next - 1)?.entry.end()
            }
        };
        let opened = self.sources.segment(&self.log, *first, len);
        // As for a base.
        held.get().cloned().map_or(opened, Ok)
    }

    /// The segment with the entry of `version`, for a reader that borrows nothing from it.
    pub(super) fn segment(&self, version: Version) -> Result<Arc<SegmentFile>> {
        self.open_segment(self.slot_of(version))
    }

    /// The same. It is borrowed if the view holds it from now on, which it does while there is room.
    pub(super) fn segment_to_lend(&self, version: Version) -> Result<Cow<'_, Arc<SegmentFile>>> {
        let slot = self.slot_of(version);
        let (held, segment) = (&self.segments[slot].1, self.open_segment(slot)?);
        Ok(match held.get().is_some() || Need::Optional.check_hold(&segment, self.db()).is_ok() {
            true => Cow::Borrowed(held.get_or_init(|| segment)),
            false => Cow::Owned(segment),
        })
    }

    fn hold_segment(&self, slot: usize) -> Result<()> {
        let held = &self.segments[slot].1;
        if held.get().is_none() {
            let segment = self.open_segment(slot)?;
            Need::Held.check_hold(&segment, self.db())?;
            let _ = held.set(segment);
        }
        Ok(())
    }

    /// Opens all that a read may yet need, and that the removal may take.
    pub(super) fn hold_files(&self, hold: Hold) -> Result<()> {
        // The version of a snapshot needs no segment, and the one with its block may be pruned.
        let segments =
            if self.version > self.snapshot.version { self.hold_segments(hold) } else { Ok(()) };
        let held = [segments, self.hold_bases(hold)];
        let lacks_room = held.iter().any(|it| it.as_ref().is_err_and(Error::is_shortage));
        self.is_unprotected.fetch_or(lacks_room, Relaxed);
        held.into_iter().collect()
    }

    fn hold_bases(&self, hold: Hold) -> Result<()> {
        // Like a packed segment, a checkpoint goes only with a rollback or with the archive.
        let is_safe = || {
            let record = archive::read_record(self.db()).ok().flatten();
            hold == Hold::LiveSegments
                && record.is_some_and(|it| it.checkpoints.contains(&self.snapshot.version))
        };
        if !Need::Optional.has_room(0) && is_safe() {
            self.is_unprotected.store(true, Relaxed);
            return Ok(());
        }
        (0..).zip(&self.bases).try_for_each(|(store, _)| self.held_base(store).map(drop))
    }

    fn hold_segments(&self, hold: Hold) -> Result<()> {
        let live = self.log.live_segments()?.first().map_or(0, |oldest| oldest.first);
        // Without an archive, one that is not live has just been pruned.
        let is_safe = |first: Version| {
            hold == Hold::LiveSegments
                && u64::from(first) < live
                && self.sources.manager.is_archive()
        };
        let at_risk = (0..self.segments.len()).rev().filter(|&it| !is_safe(self.segments[it].0));
        at_risk.take(MAX_HELD_SEGMENTS).try_for_each(|slot| self.hold_segment(slot))
    }
}
