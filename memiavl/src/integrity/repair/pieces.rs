//! The log as a repair leaves it: a row of pieces, each cut from one segment file.

use std::{ops::Range, path::PathBuf};

use snapshot_format::{Version, history::Span};

use crate::{
    Error, Result, Stage,
    error::separate_damage,
    limits::narrow,
    progress::Observer,
    task::Stop,
    wal::{Log, LogReader, Position, Segment, SegmentFile, write_segment},
};

/// Sound entries that follow each other in one file.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Piece {
    pub source: Segment,
    pub versions: Range<u64>,
    bytes: Range<u64>,
}

impl Piece {
    pub(super) fn empty_at(place: &Position) -> Self {
        let Position { segment, offset, version } = place.clone();
        Self { source: segment, versions: version..version, bytes: offset..offset }
    }

    fn empty(source: &Segment) -> Self {
        Self { source: source.clone(), versions: source.first..source.first, bytes: 0..0 }
    }

    /// Adds the entry that ends at `place` to a row of pieces.
    pub(super) fn extend(pieces: &mut Vec<Self>, place: &Position) {
        pieces.pop_if(|last| last.source != place.segment && last.versions.is_empty());
        if pieces.last().is_none_or(|last| last.source != place.segment) {
            pieces.push(Self::empty(&place.segment));
        }
        if let Some(last) = pieces.last_mut() {
            (last.versions.end, last.bytes.end) = (place.version, place.offset);
        }
    }

    fn leads_into(&self, next: &Self) -> bool {
        (&self.source, self.versions.end, self.bytes.end)
            == (&next.source, next.versions.start, next.bytes.start)
    }
}

/// One segment file, and how much of it is sound from its start.
struct Examined {
    sound: Piece,
    /// Why that is not all of it.
    flaw: Option<String>,
}

impl Examined {
    /// Reads the entries before the version `limit`.
    fn up_to(log: &Log, segment: &Segment, limit: u64) -> Result<Self> {
        let mut sound = Piece::empty(segment);
        let mut read = || {
            let last = segment.is_packed().then(|| log.versions_of(segment)).transpose()?;
            let (len, mut reader) =
                (SegmentFile::open(&segment.path)?.len(), LogReader::of_segment(log, segment)?);
            while sound.bytes.end < len && sound.versions.end < limit {
                if reader.next()?.is_none() {
                    return Err(Error::corrupt(&segment.path, "its last entry is not whole"));
                }
                (sound.versions.end, sound.bytes.end) =
                    (reader.position.version, reader.position.offset);
            }
            match last.filter(|&(_, last)| u64::from(last) + 1 != sound.versions.end) {
                Some((_, last)) => {
                    Err(Error::corrupt(&segment.path, format!("it does not end at version {last}")))
                }
                None => Ok(()),
            }
        };
        let flaw = separate_damage(read())?.err().map(|error| error.to_string());
        Ok(Self { sound, flaw })
    }

    fn segment(&self) -> &Segment {
        &self.sound.source
    }
}

/// All segment files of a database, live and packed.
pub(super) struct SegmentFiles {
    /// It lists only the `chosen` ones.
    pub log: Log,
    /// Oldest first.
    chosen: Vec<Examined>,
    /// Those that stand in their way, as an incomplete copy leaves them.
    rejected: Vec<Examined>,
}

impl SegmentFiles {
    pub(super) fn examine(log: Log, observer: &Observer) -> Result<Self> {
        let all = log.all_segments()?;
        let size = |segment: &Segment| segment.path.metadata().map_or(0, |file| file.len());
        let count = observer.counter(Stage::Replaying, all.iter().map(size).sum());
        let listed = log.clone().listing_only(all.clone());
        let mut examined = Vec::new();
        for segment in &all {
            examined.push(Examined::up_to(&listed, segment, u64::MAX)?);
            count(size(segment));
        }

        let live = log.live_segments()?;
        let starts_at =
            |among: &[Segment], first| among.binary_search_by_key(&first, |it| it.first);
        let (mut chosen, mut rejected) = (Vec::<Examined>::new(), Vec::new());
        for file in examined {
            let is_misnamed = file.segment().is_packed()
                && file.sound.versions.is_empty()
                && log.versions_of(file.segment()).is_err();
            let (first, end) = (file.sound.versions.start, file.sound.versions.end);
            match chosen.last().map(|last| (last, last.sound.versions.clone())) {
                _ if is_misnamed => rejected.push(file),
                // The live one of two twins comes first. It may be a copy from when it still grew.
                Some((twin, known)) if known.start == first => {
                    let fits = starts_at(&live, known.end).is_ok() && !known.is_empty()
                        || live.last() == Some(twin.segment()) && twin.flaw.is_none();
                    match end > known.end && !fits {
                        true => rejected.extend(chosen.splice(chosen.len() - 1.., [file])),
                        false => rejected.push(file),
                    }
                }
                // After a rollback the segments start at other versions.
                Some((_, known))
                    if known.contains(&first) && starts_at(&all, known.end).is_ok() =>
                {
                    rejected.push(file)
                }
                _ => chosen.push(file),
            }
        }
        let log = log.listing_only(chosen.iter().map(|file| file.segment().clone()).collect());
        Ok(Self { log, chosen, rejected })
    }

    pub(super) fn flaws(&self) -> impl Iterator<Item = &String> {
        self.chosen.iter().chain(&self.rejected).flat_map(|file| &file.flaw)
    }

    /// The sound entries of `versions`, from the files that start there. Oldest first.
    pub(super) fn sound_pieces(&self, versions: Range<u64>) -> Result<Vec<Piece>> {
        let (mut pieces, mut limit) = (Vec::new(), versions.end);
        for file in self.chosen.iter().rev().filter(|it| versions.contains(&it.segment().first)) {
            let piece = match file.sound.versions.end <= limit {
                true => file.sound.clone(),
                false => Examined::up_to(&self.log, file.segment(), limit)?.sound,
            };
            limit = piece.versions.start;
            pieces.extend(Some(piece).filter(|piece| !piece.versions.is_empty()));
        }
        pieces.reverse();
        Ok(pieces)
    }

    /// The file that is `piece` and nothing else, if there is one.
    fn file_of(&self, piece: &Piece) -> Option<&Segment> {
        let position =
            self.chosen.binary_search_by_key(&piece.source.first, |it| it.segment().first);
        let file = &self.chosen[position.ok()?];
        (file.flaw.is_none() && file.sound == *piece).then(|| file.segment())
    }
}

/// How the files are made into those pieces.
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
        let has_files = !(files.chosen.is_empty() && files.rejected.is_empty());
        if files.file_of(&unwritten).is_some() || (ends_early && has_files) {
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
        let all = files.chosen.iter().chain(&files.rejected).map(Examined::segment);
        let spent = Vec::from_iter(all.filter(|file| !is_in_place(file)).cloned());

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
        crate::disk::ensure_dir(&log.dir)?;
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
