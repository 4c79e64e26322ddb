//! Makes the segment files those of a row of pieces.

use std::{ops::Range, path::PathBuf};

use snapshot_format::{Version, history::Span};

use super::pieces::{Piece, SegmentFiles};
use crate::{
    Result, disk,
    limits::narrow,
    task::Stop,
    wal::{Log, Segment, SegmentFile, write_segment},
};

pub(super) struct NewLog {
    log: Log,
    /// Oldest first.
    pub pieces: Vec<Piece>,
    /// The pieces that need a new file, with that file.
    writes: Vec<(Piece, Segment)>,
    /// The files that are removed or replaced.
    spent: Vec<Segment>,
    /// Whether it differs from the files by more than what any writer would cut off.
    pub differs: bool,
}

impl NewLog {
    /// `found` leads to `version`, or ends below its snapshot. Only an archive keeps what comes
    /// before a gap. `is_cut_anyway` is whether a writer would cut off all after `version`.
    pub(super) fn of(
        files: &SegmentFiles,
        found: impl IntoIterator<Item = Piece>,
        version: Version,
        (is_archive, is_cut_anyway): (bool, bool),
    ) -> Result<Self> {
        let (log, end) = (files.log.clone(), files.log.after(version));
        let mut pieces = Vec::<Piece>::new();
        for piece in found.into_iter().filter(|piece| !piece.versions.is_empty()) {
            match pieces.last_mut().filter(|last| last.leads_into(&piece)) {
                Some(last) => {
                    (last.versions.end, last.bytes.end) = (piece.versions.end, piece.bytes.end)
                }
                None => pieces.push(piece),
            }
        }
        // Its name tells where a log without entries goes on.
        let unwritten = Piece::empty(&log.segment_for(end));
        let ends_early = pieces.last().is_none_or(|last| last.versions.end < end);
        let has_had_files = files.all().next().is_some() || log.is_gone(version)?;
        if files.file_of(&unwritten).is_some() || (ends_early && has_had_files) {
            pieces.push(unwritten);
        }

        let has_gap = |[a, b]: &[Piece; 2]| a.versions.end != b.versions.start;
        let whole_from = pieces.array_windows().rposition(has_gap).map_or(0, |before| before + 1);
        let packed = pieces.iter().rposition(|it| it.source.is_packed()).map_or(0, |last| last + 1);
        let mut live_from = whole_from.max(packed);
        if !is_archive {
            pieces.drain(..whole_from);
            live_from = 0;
        }

        let (mut writes, mut in_place) = (Vec::new(), Vec::new());
        for (position, piece) in pieces.iter().enumerate() {
            let live = log.segment_for(piece.versions.start);
            let target = if position < live_from { live.twin() } else { live };
            match files.file_of(piece).filter(|file| file.is_packed() == target.is_packed()) {
                Some(file) => in_place.push(file),
                None => writes.push((piece.clone(), target)),
            }
        }
        let is_in_place = |file: &Segment| {
            in_place
                .binary_search_by_key(&file.first, |it| it.first)
                .is_ok_and(|at| in_place[at] == file)
        };
        let spent = Vec::from_iter(files.all().filter(|file| !is_in_place(file)).cloned());

        let cut = pieces.last().filter(|last| is_cut_anyway && last.bytes.start == 0);
        let mut differs =
            writes.iter().any(|(piece, _)| Some(piece) != cut || !spent.contains(&piece.source));
        for file in &spent {
            let is_cut =
                cut.is_some_and(|it| it.source == *file) || (is_cut_anyway && file.first >= end);
            let is_spare = is_cut || (is_in_place(&file.twin()) && log.is_spare_copy(file)?);
            differs |= !is_spare;
        }
        Ok(Self { log, pieces, writes, spent, differs })
    }

    pub(super) fn spent(&self) -> impl Iterator<Item = &PathBuf> {
        self.spent.iter().map(|file| &file.path)
    }

    /// The last file, if it has no entry. A cut of the log's tail removes it.
    pub(super) fn empty_end(&self) -> Option<&PathBuf> {
        let last = self.pieces.last().filter(|last| last.versions.is_empty())?;
        self.writes.iter().all(|(piece, _)| piece != last).then_some(&last.source.path)
    }

    /// The files that are new, and replace none.
    pub(super) fn added(&self) -> impl Iterator<Item = &PathBuf> {
        let added = self.writes.iter().filter(|(piece, _)| !self.spent.contains(&piece.source));
        added.map(|(_, target)| &target.path)
    }

    /// The versions whose entries get another place in their segment.
    pub(super) fn moved(&self) -> impl Iterator<Item = Range<u64>> {
        self.pieces.iter().filter(|it| it.bytes.start > 0).map(|it| it.versions.clone())
    }

    /// Wherever this stops, every piece is still in some file.
    pub(super) fn carry_out(&self, log: &Log) -> Result<()> {
        disk::ensure_dir(&log.dir)?;
        log.finish_truncation()?;
        let renamed = |file: &Segment| match file.is_packed() {
            true => file.clone(),
            false => self.log.segment_for(file.first),
        };
        // The start of a file takes its name, so its other pieces come first.
        for (piece, target) in self.writes.iter().rev() {
            let source = (!piece.bytes.is_empty()).then(|| renamed(&piece.source).path);
            let source = source.as_deref().map(SegmentFile::open).transpose()?;
            let span = Span { offset: piece.bytes.start, len: piece.bytes.end - piece.bytes.start };
            let last = narrow("the version of a log entry", piece.versions.end - 1)?;
            write_segment(target, last, source.as_ref().map(|file| (file, span)), &Stop::NEVER)?;
        }
        let is_replaced = |file: &Segment| self.writes.iter().any(|(_, target)| target == file);
        log.remove(&Vec::from_iter(self.spent.iter().map(renamed).filter(|it| !is_replaced(it))))
    }
}
