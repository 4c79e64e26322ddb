//! Makes a run from log entries.

use std::path::Path;

use snapshot_format::{
    Version,
    history::{
        ALL_ROOTS_EVERY, BLOCKS_KEY, BlockRecord, Root, RunHead, RunStore, Span, StoreAfter,
        Written,
    },
    log::{Entry, UpgradeRecord},
    run::{BLOCK_BYTES, Record, RunEncoder},
    seal::Seal,
    settings::IavlRules,
};

use crate::{
    Error, Result,
    directory::Versions,
    error::InFile,
    history::{BlockSummary, RecordList},
    limits::narrow,
    simulation::Threshold,
    wal::{Frame, Log, SegmentFile},
};

pub(super) const BYTES_PER_BLOCK: Threshold<usize> =
    Threshold::new("bytes of a block of a run", BLOCK_BYTES, 60);
/// A run is handed on in pieces of about this size.
pub(super) const PIECE_BYTES: Threshold<usize> = Threshold::new("piece of a run", 256 << 10, 500);
/// More of a segment is mapped, because a copy would take that much fresh memory.
const MAX_COPIED_BYTES: Threshold<u64> = Threshold::new("log copied for a run", 512 << 10, 2000);

struct Builder {
    head: RunHead,
    records: Vec<(Version, BlockRecord)>,
}

/// Makes a run of the first `blocks`, as far as the next one with upgrades, and hands its bytes
/// to `out`. The blocks are consecutive.
pub(crate) fn build_run(
    log: &Log,
    rules: IavlRules,
    blocks: &[BlockSummary],
    scratch: &mut RecordList,
    out: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<Versions> {
    let mut builder: Option<Builder> = None;
    scratch.clear();
    'blocks: for group in blocks.chunk_by(|a, b| a.place.segment == b.place.segment) {
        let path = log.segment_for(group[0].place.segment).path;
        let is_large =
            group.iter().map(|it| it.place.span.len).sum::<u64>() > MAX_COPIED_BYTES.get();
        let segment = if is_large { SegmentFile::hold(&path) } else { SegmentFile::open(&path) }?;
        let mut frame = Frame::default();
        for block in group {
            let bytes = segment.read(block.place.span, &mut frame)?;
            let entry = Entry::decode(&bytes, log.dialect).in_file(&log.dir)?;
            let builder = match &mut builder {
                Some(_) if !entry.upgrades.is_empty() => break 'blocks,
                Some(builder) => builder,
                none => none.insert(Builder::new(block, &entry.upgrades, rules)),
            };
            builder.add(block, &bytes, &entry, scratch, &log.dir)?;
        }
    }
    let builder = builder.ok_or_else(|| Error::bug("a run was to be made of no blocks"))?;
    builder.write(scratch, &log.dir, out)
}

/// The name that a store had before these upgrades; `None` if they add it.
fn origin<'a>(name: &'a str, upgrades: &'a [UpgradeRecord]) -> Option<&'a str> {
    upgrades.iter().rev().try_fold(name, |name, upgrade| match upgrade {
        _ if upgrade.delete || upgrade.name != name => Some(name),
        UpgradeRecord { rename_from, .. } => Some(rename_from.as_str()).filter(|it| !it.is_empty()),
    })
}

impl Builder {
    fn new(first: &BlockSummary, upgrades: &[UpgradeRecord], rules: IavlRules) -> Self {
        let stores = first.after.stores.iter().map(|(name, _)| {
            let (origin, earlier) = (origin(name, upgrades), &first.before.stores);
            let found = origin.and_then(|it| earlier.binary_search_by_key(&it, |own| &own.0).ok());
            let before = found.map_or(Root::EMPTY, |position| earlier[position].1);
            RunStore { name: name.to_string(), origin: origin.map(str::to_owned), before }
        });
        let head = RunHead {
            first: first.version,
            last: first.version,
            rules,
            parent_hash: first.before.app_hash,
            app_hash: first.after.app_hash,
            has_upgrades: !upgrades.is_empty(),
            stores: stores.collect(),
            segments: Vec::new(),
            blocks: 0,
            directory_crc: 0,
            has_pages: true,
        };
        Self { head, records: Vec::new() }
    }

    fn add(
        &mut self,
        block: &BlockSummary,
        bytes: &[u8],
        entry: &Entry<'_>,
        scratch: &mut RecordList,
        log: &Path,
    ) -> Result<()> {
        let BlockSummary { version, place, ref after, .. } = *block;
        let other = || Error::corrupt(log, format!("it has another entry for version {version}"));
        let seal = Seal::decode(bytes).in_file(log)?;
        if seal.is_some_and(|seal| (seal.version, seal.app_hash) != (version, after.app_hash)) {
            return Err(other());
        }
        // An empty part need not point into the entry, and its place is never read.
        let offset_of = |part: &[u8]| {
            place.span.offset + part.as_ptr().addr().saturating_sub(bytes.as_ptr().addr()) as u64
        };
        let mut change_sets = vec![Vec::new(); after.stores.len()];
        for &(name, changes) in entry.change_sets.iter().filter(|(_, set)| !set.0.is_empty()) {
            let position = after.stores.binary_search_by_key(&name, |(own, _)| own);
            let position = position.map_err(|_| other())?;
            change_sets[position]
                .push(Span { offset: offset_of(changes.0), len: changes.0.len() as u64 });
            let store = narrow("the number of a store", position as u64)?;
            for change in changes {
                let change = change.in_file(log)?;
                let written = Written::of(change.value, change.value.map_or(0, offset_of));
                scratch.push(store, change.key, version, |payload| written.encode(payload));
            }
        }
        scratch.append(block.pages.records()?);
        let stores = (0..).zip(&after.stores).zip(change_sets);
        let stores = stores
            .filter(|(_, sets)| !sets.is_empty() || version.is_multiple_of(ALL_ROOTS_EVERY))
            .map(|((store, &(_, root)), change_sets)| StoreAfter { store, root, change_sets });
        let record = BlockRecord {
            entry: place.span,
            is_sealed: seal.is_some(),
            crc: seal.and(Seal::stated_crc(bytes)).unwrap_or_else(|| crc32fast::hash(bytes)),
            app_hash: after.app_hash,
            stores: stores.collect(),
        };
        self.records.push((version, record));

        let head = &mut self.head;
        (head.last, head.app_hash) = (version, after.app_hash);
        head.segments.push(narrow("the version of a log entry", place.segment)?);
        head.segments.dedup();
        Ok(())
    }

    fn write(
        self,
        scratch: &mut RecordList,
        log: &Path,
        out: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<Versions> {
        let Self { head, records } = self;
        let mut encoder = RunEncoder::new(&head, BYTES_PER_BLOCK.get());
        let (piece_bytes, mut payload) = (PIECE_BYTES.get(), Vec::new());
        for record in scratch.sorted() {
            encoder.push(record);
            if encoder.ready() >= piece_bytes {
                encoder.drain(&mut *out)?;
            }
        }
        for (version, record) in records {
            payload.clear();
            record.encode(&mut payload);
            encoder.push(Record { key: &BLOCKS_KEY, version, payload: &payload });
        }
        let versions = Versions { first: head.first, last: head.last };
        out(&encoder.finish(head).in_file(log)?).map(|()| versions)
    }
}
