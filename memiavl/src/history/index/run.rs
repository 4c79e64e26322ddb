//! One run, and how it is held against the log.

use std::{
    borrow::Cow,
    ops::{Range, RangeInclusive},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use snapshot_format::{
    FormatError, Version,
    history::{BlockRecord, RunHead, Span, Written},
    run::{Records, RunLayout},
    seal::{SEAL_LEN, Seal},
    settings::IavlRules,
    wire::{take_uvarint, uvarint_len},
};

use crate::{
    Error, Result,
    directory::Versions,
    error::InFile,
    history::{BlockSummary, HISTORY, RecordList, RunFolder, build_run},
    memory::{Marks, Region, request, watch_search},
    simulation::Threshold,
    wal::{Log, SegmentFile},
};

/// A directory of up to this size is read from the disk sooner than the pages that a few searches
/// touch in it, one after the other.
const MAX_FETCHED_BYTES: Threshold<usize> =
    Threshold::new("directory read in one piece", 1 << 20, 300);

pub(crate) struct Run {
    pub path: PathBuf,
    pub head: RunHead,
    pub(super) bytes: Region,
    layout: RunLayout,
    /// It is damaged, or of another history than the log.
    is_distrusted: AtomicBool,
    is_searched: AtomicBool,
    /// A bit for each block.
    fetched: Box<[AtomicU64]>,
    /// The last version whose seal has been found in the log. It vouches for those before it.
    confirmed: AtomicU32,
    /// The versions whose entries have all been compared with it.
    pub(super) compared: Mutex<Option<RangeInclusive<Version>>>,
}

/// Gives the segment that starts at the first version, with at least so many bytes if it has them.
pub(crate) type OpenSegment<'a> = &'a dyn Fn(Version, u64) -> Result<Arc<SegmentFile>>;

impl Run {
    pub(crate) fn open(folder: &RunFolder, versions: Versions) -> Result<Self> {
        let path = folder.path_of(versions);
        let run = Self::of(Region::map(&path)?, path)?;
        match (run.versions(), run.head.has_pages) == (versions, folder.has_pages) {
            true => Ok(run),
            false => Err(run.damaged("it has other versions or another format than its name says")),
        }
    }

    /// Takes the blocks of one run off the front of `blocks`.
    pub(crate) fn in_memory(
        log: &Log,
        rules: IavlRules,
        blocks: &mut &[BlockSummary],
    ) -> Result<Self> {
        let mut bytes = Region::default();
        let versions = build_run(log, rules, blocks, &mut RecordList::default(), &mut |piece| {
            bytes.extend(piece);
            Ok(())
        })?;
        *blocks = &blocks[versions.count() as usize..];
        Self::of(bytes, log.db().join(HISTORY))
    }

    fn of(bytes: Region, path: PathBuf) -> Result<Self> {
        let (head, layout) = RunLayout::parse(&bytes).in_file(&path)?;
        let (is_distrusted, is_searched, confirmed, compared) = Default::default();
        let fetched = (0..layout.blocks().div_ceil(64)).map(|_| AtomicU64::default()).collect();
        Ok(Self {
            path,
            head,
            bytes,
            layout,
            is_distrusted,
            is_searched,
            fetched,
            confirmed,
            compared,
        })
    }

    pub(crate) fn versions(&self) -> Versions {
        Versions { first: self.head.first, last: self.head.last }
    }

    pub(crate) fn len(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub(crate) fn is_distrusted(&self) -> bool {
        self.is_distrusted.load(Relaxed)
    }

    pub(super) fn distrust(&self) {
        self.is_distrusted.store(true, Relaxed);
    }

    pub(crate) fn damaged(&self, detail: impl ToString) -> Error {
        self.distrust();
        Error::corrupt(&self.path, detail)
    }

    pub(crate) fn checked<T>(&self, read: Result<T, FormatError>) -> Result<T> {
        read.inspect_err(|_| self.distrust()).in_file(&self.path)
    }

    pub(crate) fn blocks(&self) -> usize {
        self.layout.blocks()
    }

    pub(crate) fn records(&self, block: usize) -> Result<Records<'_>> {
        if let Some(now) = watch_search()
            && let Some(part) = self.layout.part_with(&self.bytes, block..block.saturating_add(1))
        {
            self.bytes.note_use(part, now, Marks::All);
        }
        self.checked(self.layout.records(&self.bytes, block))
    }

    /// For a reader of all of it. It may be mapped for random access.
    pub(crate) fn read_ahead(&self) {
        self.bytes.expect_sequential_reads();
    }

    pub(crate) fn check_directory(&self) -> Result<()> {
        self.checked(self.layout.check_directory(&self.bytes))
    }

    fn fetch(&self, part: Option<Range<usize>>) {
        part.and_then(|part| self.bytes.get(part)).into_iter().for_each(request);
    }

    /// Asks the disk for `blocks` together, unless `wanted` has been asked for before. Even one
    /// block lies on two pages, and asking costs time if they are in the cache.
    pub(super) fn fetch_for(&self, wanted: usize, blocks: Range<usize>) {
        let flag = |block: usize| Some((self.fetched.get(block / 64)?, 1 << (block % 64)));
        if flag(wanted).is_some_and(|(word, bit)| word.load(Relaxed) & bit == 0) {
            let blocks = blocks.start..blocks.end.min(self.blocks());
            blocks.clone().filter_map(flag).for_each(|(word, bit)| _ = word.fetch_or(bit, Relaxed));
            self.fetch(self.layout.part_with(&self.bytes, blocks));
        }
    }

    pub(super) fn search(&self, is_before: impl Fn((&[u8], Version)) -> bool) -> Result<usize> {
        if !self.is_searched.load(Relaxed) && !self.is_searched.swap(true, Relaxed) {
            self.fetch(
                Some(self.layout.searched()).filter(|it| it.len() <= MAX_FETCHED_BYTES.get()),
            );
        }
        self.checked(self.layout.search(&self.bytes, is_before))
    }

    pub(crate) fn position_of(&self, store: &str) -> Option<u32> {
        let found = self.head.stores.binary_search_by(|known| known.name.as_str().cmp(store));
        found.ok()?.try_into().ok()
    }

    /// Refuses unless the log has the entry that the record of `version` describes.
    pub(crate) fn check_entry(
        &self,
        version: Version,
        record: &BlockRecord,
        open: OpenSegment<'_>,
    ) -> Result<()> {
        let Span { offset, len } = record.entry;
        let segment = open(self.head.segment_of(version), record.entry.end())?;
        // A seal in the live log is cheap to read, and another process may have replaced it.
        if record.is_sealed && segment.packed().is_some() && version <= self.confirmed.load(Relaxed)
        {
            return Ok(());
        }
        let prefix = uvarint_len(len) as u64;
        let needed = if record.is_sealed { SEAL_LEN as u64 } else { len };
        let span =
            Span { offset: offset.saturating_sub(prefix), len: prefix.saturating_add(needed) };
        let bytes = segment.read_once(span)?;
        let mut entry = &*bytes;
        let is_there = record.entry.end() <= segment.len()
            && take_uvarint(&mut entry) == Some(len)
            && match record.is_sealed {
                true => {
                    Seal::stated_crc(entry) == Some(record.crc)
                        && Seal::peek(entry, version.into(), len)
                            .is_some_and(|seal| seal.app_hash == record.app_hash)
                }
                false => crc32fast::hash(entry) == record.crc,
            };
        if !is_there {
            let detail = format!("the log has another entry for version {version}");
            return Err(Error::corrupt(&self.path, detail));
        }
        if record.is_sealed {
            self.confirmed.fetch_max(version, Relaxed);
        }
        Ok(())
    }
}

/// The value that a record's payload stands for; `None` for a removal. It is borrowed only from
/// a segment. `segment` is told how long that must be.
pub(crate) fn read_written<'a>(
    written: Written<'_>,
    segment: impl FnOnce(u64) -> Result<&'a SegmentFile>,
) -> Result<Option<Cow<'a, [u8]>>> {
    match written {
        Written::Removed => Ok(None),
        Written::Inline(value) => Ok(Some(value.to_vec().into())),
        Written::Logged(span, crc) => {
            let segment = segment(span.end())?;
            let value = segment.read_once(span)?;
            match crc32fast::hash(&value) == crc {
                true => Ok(Some(value)),
                false => Err(Error::corrupt(
                    segment.path(),
                    format!("the value at offset {} does not match its checksum", span.offset),
                )),
            }
        }
    }
}
