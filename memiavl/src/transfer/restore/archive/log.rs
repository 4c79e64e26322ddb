//! Copies the log segment by segment, and packs those before the newest snapshot as it goes.

use std::{collections::HashSet, path::Path};

use snapshot_format::control::WriterMarker;

use super::{copier::Copier, extent::Extent};
use crate::{
    Result,
    disk::{self, Appender},
    snapshot::dir,
    task::Stop,
    wal::{ARCHIVE, Frame, Log, MARKER, Segment, SegmentFile, pieces},
};

/// Keeps the segments that an earlier attempt has packed.
pub(super) fn copy(staged: &Path, extent: &Extent, copier: &mut Copier) -> Result<()> {
    let Extent { segments, end, .. } = extent;
    let log = Log::new(staged, extent.initial_version);
    // Go and the writer read the blocks after the newest snapshot only from live segments.
    let all = Vec::from_iter(segments.iter().chain([&end.segment]).cloned());
    let (spent, live) = segments.split_at(log.count_through(&all, extent.base));

    let mut missing: HashSet<_> = spent.iter().map(|segment| segment.first).collect();
    for packed in log.packed_segments()? {
        if !missing.remove(&packed.first) {
            copier.remove(&packed.path)?;
        }
    }
    disk::remove_all(&staged.join(MARKER))?;
    disk::remove_all(&log.dir)?;
    disk::create_dir(&log.dir)?;

    let spent = Vec::from_iter(spent.iter().filter(|segment| missing.contains(&segment.first)));
    let sizes = spent.iter().copied().chain(live).map(|segment| dir::bytes(&segment.path));
    copier.expect(sizes.sum::<Result<u64>>()? + end.offset);
    for segment in spent {
        match segment.path.file_name().filter(|_| segment.is_packed()) {
            Some(name) => copy_packed(&segment.path, &staged.join(ARCHIVE).join(name), copier)?,
            None => copy_live(&log, segment, None, extent, copier)?,
        }
    }
    live.iter().try_for_each(|segment| copy_live(&log, segment, None, extent, copier))?;
    // Go takes a log without segments to start at index 1.
    if end.offset > 0 || end.segment.first > log.first_version.into() {
        copy_live(&log, &end.segment, Some(end.offset), extent, copier)?;
    }
    match extent.end_is_sealed {
        true => {
            log.set_marker(WriterMarker { synced: extent.version, sealed: true, open_writer: None })
        }
        false => Ok(()),
    }
}

/// Half a segment must not pass for a whole one in the next attempt.
fn copy_packed(from: &Path, to: &Path, copier: &mut Copier) -> Result<()> {
    copier.copy(from, to).map(drop).or_else(|error| disk::remove_all(to).and(Err(error)))
}

/// Copies `len` bytes of a segment, or all. It is never linked, because a rollback cuts it in place.
fn copy_live(
    log: &Log,
    segment: &Segment,
    len: Option<u64>,
    extent: &Extent,
    copier: &mut Copier,
) -> Result<()> {
    if extent.lost.iter().any(|&(_, last)| log.after(last) == segment.first) {
        log.pack_all()?;
    }
    let copy = Appender::create(&log.segment_for(segment.first).path)?;
    if len != Some(0) {
        let (file, mut frame) = (SegmentFile::open(&segment.path)?, Frame::default());
        for span in pieces(len.unwrap_or(file.len())) {
            copy.append(&file.read(span, &mut frame)?)?;
            copier.advance(span.len);
        }
    }
    copy.sync()?;
    log.pack_one_through(extent.base, &Stop::NEVER).map(drop)
}
