//! Moves segments into the archive, compressed, and back. A crash may leave a segment in both
//! places, and never in neither.

use flate2::{Compress, Compression, FlushCompress, Status};
use snapshot_format::{
    Version,
    archive::{FRAME_BYTES, FrameRecord, PackedHead, frame_crc},
    envelope::Envelope,
    history::Span,
};
use zerocopy::IntoBytes;

use super::{
    Frame, Log, Position, Segment, SegmentFile, reader::count_entries, segment_file::inflate,
};
use crate::{
    Error, Result,
    disk::{self, Appender},
    error::{InFile, none_if_damaged},
    limits::narrow,
    simulation,
    task::Stop,
};

/// So much is read and written in one step.
const PIECE_BYTES: u64 = 32 * FRAME_BYTES as u64;
/// After a frame that does not shrink, so many are stored without a try.
const UNTRIED_FRAMES: u32 = 7;

struct FramePacker {
    deflate: Compress,
    untried: u32,
    packed: Vec<u8>,
    check: Vec<u8>,
}

impl FramePacker {
    fn new() -> Self {
        let deflate = Compress::new(Compression::default(), false);
        Self { deflate, untried: 0, packed: Vec::with_capacity(FRAME_BYTES), check: Vec::new() }
    }

    /// The bytes to store for a frame.
    fn pack<'a>(&'a mut self, frame: &'a [u8]) -> &'a [u8] {
        if let Some(left) = self.untried.checked_sub(1) {
            self.untried = left;
            return frame;
        }
        self.deflate.reset();
        self.packed.clear();
        let status = self.deflate.compress_vec(frame, &mut self.packed, FlushCompress::Finish);
        // A smaller saving is not worth the time that each read of the frame would take.
        if matches!(status, Ok(Status::StreamEnd)) && self.packed.len() < frame.len() / 8 * 7 {
            // The original is about to be deleted.
            inflate(&self.packed, &mut self.check);
            if self.check == frame {
                return &self.packed;
            }
        }
        self.untried = UNTRIED_FRAMES;
        frame
    }
}

/// Steps for reading the first `len` bytes of a segment.
pub(crate) fn pieces(len: u64) -> impl Iterator<Item = Span> {
    let offsets = (0..len.div_ceil(PIECE_BYTES)).map(|number| number * PIECE_BYTES);
    offsets.map(move |offset| Span { offset, len: PIECE_BYTES.min(len - offset) })
}

/// Hands on a span of a segment, piece by piece.
fn read_span(
    (source, span): (&SegmentFile, Span),
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut frame = Frame::default();
    pieces(span.len).try_for_each(|piece| {
        take(&source.read(Span { offset: span.offset + piece.offset, ..piece }, &mut frame)?)
    })
}

fn write_packed(
    file: &Appender,
    head: PackedHead,
    entries: (&SegmentFile, Span),
    stop: &Stop,
) -> Result<()> {
    let mut out = head.encode().in_file(file.path())?;
    let (mut packer, mut table, mut end) = (FramePacker::new(), Vec::new(), PackedHead::LEN);
    read_span(entries, |piece| {
        stop.check()?;
        for frame in piece.chunks(FRAME_BYTES) {
            let stored = packer.pack(frame);
            end += stored.len() as u64;
            let crc = frame_crc(table.len() as u64, stored).into();
            table.push(FrameRecord { end: end.into(), crc });
            out.extend_from_slice(stored);
        }
        file.append(&out).map(|()| out.clear())
    })?;
    out.extend_from_slice(table.as_bytes());
    file.append(&out)
}

/// Makes `to` a segment of these entries, atomically and durably. The last has the version `last`.
pub(crate) fn write_segment(
    to: &Segment,
    last: Version,
    entries: Option<(&SegmentFile, Span)>,
    stop: &Stop,
) -> Result<()> {
    // One name for all, so that a crash leaves at most one such file.
    let staged = to.path.with_file_name("segment-tmp");
    disk::remove_all(&staged)?;
    let file = Appender::create(&staged)?;
    let written = entries.map_or(Ok(()), |entries| match to.is_packed() {
        true => {
            let first = narrow("the version of a log entry", to.first)?;
            write_packed(&file, PackedHead { first, last, len: entries.1.len }, entries, stop)
        }
        false => read_span(entries, |piece| file.append(piece)),
    });
    // The disk may be full.
    written.and_then(|()| file.sync()).inspect_err(|_| drop(disk::remove_all(&staged)))?;
    disk::rename(&staged, &to.path)?;
    disk::sync_parent(&to.path)
}

/// Writes the twin of a segment from its first `len` bytes, or all, and then removes the segment.
fn move_segment(from: &Segment, last: Version, len: Option<u64>, stop: &Stop) -> Result<()> {
    let source = SegmentFile::open(&from.path)?;
    let span = Span { offset: 0, len: len.unwrap_or(source.len()) };
    write_segment(&from.twin(), last, Some((&source, span)), stop)?;
    disk::remove_all(&from.path)?;
    disk::sync_parent(&from.path)
}

/// How many bytes of a segment come before `end`, unless all do.
fn len_before(segment: &Segment, end: &Position) -> Option<u64> {
    (segment.first == end.segment.first).then_some(end.offset)
}

impl Log {
    /// Packs the oldest segment if it holds nothing after `version`. Returns whether it did.
    pub(crate) fn pack_one_through(&self, version: Version, stop: &Stop) -> Result<bool> {
        let [oldest, next, ..] = &self.live_segments()?[..] else { return Ok(false) };
        if next.first > self.after(version) {
            return Ok(false);
        }
        simulation::note("segment packed");
        self.pack(oldest, Some(next.first), stop).map(|()| true)
    }

    /// Packs all live segments, so that the log can go on after a gap.
    pub(crate) fn pack_all(&self) -> Result<()> {
        let live = self.live_segments()?;
        for (position, segment) in live.iter().enumerate() {
            match SegmentFile::open(&segment.path)?.len() {
                0 => self.remove([segment])?,
                _ => self.pack(segment, live.get(position + 1).map(|it| it.first), &Stop::NEVER)?,
            }
        }
        Ok(())
    }

    /// Packs a segment, if its entries end before the version `next`. One that an incomplete copy
    /// has left must not replace its twin, or get a head that promises more than it has.
    fn pack(&self, segment: &Segment, next: Option<u64>, stop: &Stop) -> Result<()> {
        let end = self.end_of(segment)?;
        let is_misplaced = next.is_some_and(|next| next != end);
        if is_misplaced
            || (disk::exists(&segment.twin().path)? && !self.is_spare_copy(&segment.twin())?)
        {
            return Err(segment.misfit());
        }
        move_segment(segment, narrow("the version of a log entry", end - 1)?, None, stop)
    }

    /// Whether this is a packed segment with the same bytes as its twin, as a crash leaves it.
    pub(crate) fn is_spare_copy(&self, packed: &Segment) -> Result<bool> {
        let compare = || {
            let (copy, live) =
                (SegmentFile::open(&packed.path)?, SegmentFile::open(&packed.twin().path)?);
            let (mut is_same, mut frame) =
                (packed.is_packed() && copy.len() == live.len(), Frame::default());
            for span in pieces(copy.len()) {
                is_same = is_same && copy.read(span, &mut frame)? == live.read_once(span)?;
            }
            Ok(is_same)
        };
        Ok(none_if_damaged(compare())?.unwrap_or(false))
    }

    /// Removes the packed copy that a crash has left of a live segment, which may yet be cut. That
    /// of the segment which starts at `cut` goes even if it has more.
    pub(super) fn remove_packed_copy(&self, cut: Option<u64>) -> Result<()> {
        let live = self.live_segments()?;
        let at_risk =
            live.iter().enumerate().filter(|(age, it)| *age == 0 || Some(it.first) == cut);
        for copy in at_risk.map(|(_, segment)| segment.twin()) {
            if disk::exists(&copy.path)?
                && (Some(copy.first) == cut || self.is_spare_copy(&copy)?)
            {
                // An unpacking may have stopped before its name was durable.
                disk::sync_dir(&self.dir)?;
                self.remove([&copy])?;
            }
        }
        Ok(())
    }

    /// The packed segments with the entries from `version` to `end`, newest first.
    fn packed_between(&self, version: u64, end: &Position) -> Result<Vec<Segment>> {
        let version = version.min(end.segment.first);
        let mut segments = self.segments_from(version)?;
        segments.drain(..segments.iter().rposition(|it| it.first <= version).unwrap_or(0));
        segments.retain(|segment| segment.is_packed() && segment.first <= end.segment.first);
        segments.reverse();
        Ok(segments)
    }

    /// Brings those entries back, because Go and the writer read no others.
    pub(super) fn unpack(&self, version: u64, end: &Position) -> Result<()> {
        self.packed_between(version, end)?.iter().try_for_each(|segment| {
            simulation::note("segment unpacked");
            move_segment(segment, 0, len_before(segment, end), &Stop::NEVER)
        })
    }

    /// Makes all segments live that hold something after `version`.
    pub(crate) fn unpack_after(&self, version: Version) -> Result<()> {
        let segments = self.segments_past(version)?;
        for [segment, next] in segments.array_windows().rev().filter(|[it, _]| it.is_packed()) {
            // The live log never has a gap.
            if self.end_of(segment)? != next.first {
                return Err(segment.misfit());
            }
            move_segment(segment, 0, None, &Stop::NEVER)?;
        }
        Ok(())
    }

    /// Meets the damage that [`unpack`](Self::unpack) would.
    pub(crate) fn try_unpacking(&self, version: u64, end: &Position) -> Result<()> {
        self.packed_between(version, end)?.iter().try_for_each(|segment| {
            let source = SegmentFile::open(&segment.path)?;
            let len = len_before(segment, end).unwrap_or(source.len());
            read_span((&source, Span { offset: 0, len }), |_| Ok(()))
        })
    }

    /// The version after the last entry of a segment that no longer grows.
    pub(crate) fn end_of(&self, segment: &Segment) -> Result<u64> {
        Ok(match SegmentFile::open(&segment.path)?.packed() {
            Some(head) => u64::from(head.last) + 1,
            None => segment.first + count_entries(&segment.path)?,
        })
    }

    /// The first and last version of a packed segment.
    pub(crate) fn versions_of(&self, segment: &Segment) -> Result<(Version, Version)> {
        match SegmentFile::open(&segment.path)?.packed() {
            Some(head) if u64::from(head.first) == segment.first && head.first <= head.last => {
                Ok((head.first, head.last))
            }
            _ => Err(Error::corrupt(&segment.path, "it is not the segment that its name says")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_is_compressed_only_if_that_saves_an_eighth() {
        let is_compressed = |zeros: usize| {
            let mut frame = vec![0; FRAME_BYTES];
            fastrand::Rng::with_seed(1).fill(&mut frame[zeros..]);
            FramePacker::new().pack(&frame).len() < FRAME_BYTES
        };
        assert!(!is_compressed(FRAME_BYTES / 9) && is_compressed(FRAME_BYTES / 7));
    }

    #[test]
    fn any_span_of_a_packed_segment_reads_as_it_was_written() {
        let db = tempfile::tempdir().unwrap();
        let segment = Log::new(db.path(), 1).segment_for(1);
        let mut bytes = Vec::from_iter((0..=250).cycle().take(2 * FRAME_BYTES + 100));
        fastrand::Rng::with_seed(1).fill(&mut bytes[FRAME_BYTES..]);
        for path in [&segment.path, &segment.twin().path] {
            std::fs::create_dir(path.parent().unwrap()).unwrap();
        }
        std::fs::write(&segment.path, &bytes).unwrap();
        move_segment(&segment, 1, None, &Stop::NEVER).unwrap();

        let edges =
            [0, 1, FRAME_BYTES - 1, FRAME_BYTES, FRAME_BYTES + 1, bytes.len(), bytes.len() + 1];
        for open in [SegmentFile::open, SegmentFile::hold] {
            let file = open(&segment.path).unwrap();
            for (start, end) in edges.iter().flat_map(|&a| edges.map(|b| (a.min(b), a.max(b)))) {
                let span = Span { offset: start as u64, len: (end - start) as u64 };
                assert_eq!(file.read_once(span).ok().as_deref(), bytes.get(start..end), "{span:?}");
            }
        }
    }

    #[test]
    fn frames_after_one_that_does_not_shrink_are_stored_untried_for_a_while() {
        let mut random = fastrand::Rng::with_seed(1);
        let noise = Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(FRAME_BYTES));
        let (mut packer, zeros) = (FramePacker::new(), vec![0; FRAME_BYTES]);
        assert_eq!(packer.pack(&noise), noise);
        let shrunk = Vec::from_iter((0..9).map(|_| packer.pack(&zeros).len() < FRAME_BYTES));
        assert_eq!(shrunk, [false, false, false, false, false, false, false, true, true]);
    }
}
