//! What is sound in each segment file, and which of the files belong to the log.

use std::ops::Range;

use crate::{
    Error, Result, Stage,
    error::separate_damage,
    progress::Observer,
    wal::{Log, LogReader, Position, Segment, SegmentFile},
};

/// Sound entries that follow each other in one file.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Piece {
    pub source: Segment,
    pub versions: Range<u64>,
    pub bytes: Range<u64>,
}

impl Piece {
    pub(super) fn empty_at(place: &Position) -> Self {
        let Position { segment, offset, version } = place.clone();
        Self { source: segment, versions: version..version, bytes: offset..offset }
    }

    pub(super) fn empty(source: &Segment) -> Self {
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

    pub(super) fn leads_into(&self, next: &Self) -> bool {
        (&self.source, self.versions.end, self.bytes.end)
            == (&next.source, next.versions.start, next.bytes.start)
    }
}

/// One segment file, and how much of it is sound from its start.
struct Examined {
    sound: Piece,
    /// Why that is not all of it.
    flaw: Option<String>,
    /// `None` if it did not open.
    len: Option<u64>,
}

impl Examined {
    /// Reads the entries before the version `limit`.
    fn up_to(log: &Log, segment: &Segment, limit: u64) -> Result<Self> {
        let (mut sound, mut seen_len) = (Piece::empty(segment), None);
        let mut read = || {
            let last = segment.is_packed().then(|| log.versions_of(segment)).transpose()?;
            let (len, mut reader) =
                (SegmentFile::open(&segment.path)?.len(), LogReader::of_segment(log, segment)?);
            seen_len = Some(len);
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
        Ok(Self { sound, flaw, len: seen_len })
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

    pub(super) fn all(&self) -> impl Iterator<Item = &Segment> {
        self.chosen.iter().chain(&self.rejected).map(Examined::segment)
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
    pub(super) fn file_of(&self, piece: &Piece) -> Option<&Segment> {
        let position =
            self.chosen.binary_search_by_key(&piece.source.first, |it| it.segment().first);
        let file = &self.chosen[position.ok()?];
        // Only beside a preview can a writer have added to it since.
        let has_grown = (&piece.source, piece.bytes.start) == (file.segment(), 0)
            && file.len.is_some_and(|len| piece.bytes.end > len);
        (has_grown || (file.flaw.is_none() && file.sound == *piece)).then(|| file.segment())
    }
}
