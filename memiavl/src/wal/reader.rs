//! Reads entries in order. It changes no file, and may run beside a writer.

use std::{
    io::{self, Read},
    path::Path,
};

use snapshot_format::{
    FormatError, Version,
    control::WriterMarker,
    history::Span,
    log::{Dialect, Entry},
    seal::{SEAL_LEN, SEAL_TAG, Seal},
    wire::{MAX_VARINT_LEN, take_uvarint},
};

use super::{
    Log, Position, Segment, SegmentFile,
    stream::{BUFFER_BYTES, SegmentStream, read_error},
    torn_tail::{Damage, Evidence},
};
use crate::{
    Error, Result,
    error::{InFile, optional},
    limits::narrow,
};

pub(crate) struct LogEntry<'a> {
    pub version: Version,
    /// Go's entries have none.
    pub seal: Option<Seal>,
    pub content: Entry<'a>,
    pub path: &'a Path,
    /// What `content` was decoded from, and where that stands.
    pub bytes: &'a [u8],
    pub place: EntryPlace,
}

/// Where an entry stands, without the length before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct EntryPlace {
    /// The first version of its segment.
    pub segment: u64,
    pub span: Span,
}

pub(crate) struct LogReader {
    pub log: Log,
    pub(super) marker: Option<WriterMarker>,
    /// The first version that the caller wants.
    pub from: u64,
    pub position: Position,
    /// Open and at `position`, with the file's length when last asked.
    file: Option<(SegmentStream, u64)>,
    /// The last entry, or the start of an incomplete one.
    buffer: Vec<u8>,
    pub(super) last_was_sealed: bool,
    /// Whether a non-empty entry of Go's has come since the last sealed one.
    pub(super) go_has_written: bool,
    /// The last version that a seal calls synced.
    pub(super) sealed_as_synced: Version,
    last_writer: Option<u64>,
    /// The empty entries before this version have been seen to lead to a proper one.
    blanks_checked: u64,
    /// Why the log ends before its files do.
    pub torn: Option<String>,
    pub bytes_read: u64,
}

enum Step {
    Entry(Option<Seal>),
    End,
    Damage(Damage),
}

impl LogReader {
    /// A reader of the entries that follow the state at `version`.
    pub(crate) fn after(log: &Log, version: Version) -> Result<Self> {
        let from = log.after(version);
        // First the marker: what it says was synced is then sure to be in the listing.
        let marker = log.marker()?;
        let segments = log.segments_from(from)?;
        let segment =
            match (segments.iter().rfind(|segment| segment.first <= from), segments.first()) {
                (Some(segment), _) => segment.clone(),
                (None, None) => log.segment_for(from),
                (None, Some(oldest)) => {
                    let detail = format!(
                        "it starts at version {}, and version {from} is needed",
                        oldest.first
                    );
                    return Err(Error::corrupt(&log.dir, detail));
                }
            };
        Ok(Self::at(log, marker, from, Position { version: segment.first, offset: 0, segment }))
    }

    /// A reader from the first entry of `segment` on.
    pub(crate) fn of_segment(log: &Log, segment: &Segment) -> Result<Self> {
        let position = Position { segment: segment.clone(), offset: 0, version: segment.first };
        Ok(Self::at(log, log.marker()?, segment.first, position))
    }

    /// A reader of what follows the entry of `version`, which stands at `place`.
    pub(crate) fn past(log: &Log, version: Version, place: EntryPlace) -> Result<Self> {
        let (from, segment) = (log.after(version), log.segment_for(place.segment));
        let position = Position { segment, offset: place.span.end(), version: from };
        Ok(Self::at(log, log.marker()?, from, position))
    }

    fn at(log: &Log, marker: Option<WriterMarker>, from: u64, position: Position) -> Self {
        Self {
            log: log.clone(),
            marker,
            from,
            position,
            file: None,
            sealed_as_synced: 0,
            last_writer: None,
            blanks_checked: 0,
            buffer: Vec::new(),
            last_was_sealed: false,
            go_has_written: false,
            torn: None,
            bytes_read: 0,
        }
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.log.dir
    }

    /// The version of the entry that is read next.
    pub(crate) fn next_version(&self) -> u64 {
        self.position.version.max(self.from)
    }

    /// The bytes that are left to read, about.
    pub(crate) fn bytes_left(&self) -> Result<u64> {
        let here = &self.position.segment;
        let later = self.log.segments_after(here)?;
        let files = later.iter().chain([here]).filter_map(|it| SegmentFile::open(&it.path).ok());
        let total: u64 = files.map(|file| file.len()).sum();
        Ok(total.saturating_sub(self.position.offset))
    }

    /// Lets go of all but the position, from which a later read sees what has been appended since.
    pub(crate) fn release(&mut self) {
        (self.file, self.buffer, self.torn) = (None, Vec::new(), None);
    }

    /// Passes the entries that the caller does not want, as far as the log has them.
    pub(crate) fn skip_unwanted(&mut self) -> Result<()> {
        while self.position.version < self.from && self.advance()?.is_some() {}
        Ok(())
    }

    /// Whether Go may have been the last to write, when the log has been read to its end.
    pub(crate) fn may_be_left_by_go(&self) -> bool {
        self.marker.is_none_or(|marker| {
            marker.open_writer.is_none()
                && (self.go_has_written || u64::from(marker.synced) < self.position.version)
        })
    }

    pub(crate) fn next(&mut self) -> Result<Option<LogEntry<'_>>> {
        self.skip_unwanted()?;
        if self.position.version < self.from {
            return Ok(None);
        }
        let Some(seal) = self.advance()? else { return Ok(None) };
        self.check_blanks()?;
        let version = narrow("the version of a log entry", self.position.version - 1)?;
        let path = &self.position.segment.path;
        let damaged = |detail: String| {
            Error::corrupt(path, format!("the entry of version {version}: {detail}"))
        };
        let content = Entry::decode(&self.buffer, self.log.dialect)
            .map_err(|error| damaged(error.to_string()))?;
        if self.log.dialect == Dialect::Sei && content.version != Some(version) {
            return Err(damaged(format!("it records version {}", content.version.unwrap_or(0))));
        }
        let (bytes, place) = (&self.buffer[..], self.last_place());
        Ok(Some(LogEntry { version, seal, content, path, bytes, place }))
    }

    /// Zeros read as empty blocks of Go's, and only what follows them shows that they are damage.
    /// A caller that stops among them would get a state that never was.
    fn check_blanks(&mut self) -> Result<()> {
        let here = self.position.version;
        if self.buffer.is_empty() && self.marker.is_some() && here > self.blanks_checked {
            let mut ahead = Self::at(&self.log, self.marker, here, self.position.clone());
            (ahead.go_has_written, ahead.blanks_checked) = (self.go_has_written, u64::MAX);
            while ahead.next()?.is_some() && ahead.buffer.is_empty() {}
            self.blanks_checked = ahead.position.version;
        }
        Ok(())
    }

    /// The bytes of the entry that `next` has just returned, without their length.
    #[cfg(feature = "backup")]
    pub(crate) fn last_entry(&self) -> &[u8] {
        &self.buffer
    }

    /// Where that entry stands.
    pub(crate) fn last_place(&self) -> EntryPlace {
        let len = self.buffer.len() as u64;
        let span = Span { offset: self.position.offset.saturating_sub(len), len };
        EntryPlace { segment: self.position.segment.first, span }
    }

    /// Reads one entry into the buffer and returns its seal; `None` at the end of the log.
    fn advance(&mut self) -> Result<Option<Option<Seal>>> {
        let mut verdict = None;
        loop {
            let damage = match self.step()? {
                Step::Entry(seal) => return Ok(Some(seal)),
                Step::End => return Ok(None),
                Step::Damage(damage) => damage,
            };
            // Beside a live writer, the evidence against an entry can be newer than our read of
            // it. So it counts only if the entry is still bad afterwards.
            if let Some((version, verdict)) = verdict.take()
                && version == self.position.version
            {
                self.torn = Some(verdict?);
                return Ok(None);
            }
            self.marker = self.log.marker()?;
            verdict = Some((self.position.version, self.evidence().judge(&damage)));
        }
    }

    fn step(&mut self) -> Result<Step> {
        loop {
            let path = self.position.segment.path.clone();
            let step = match read_error(self.read_frame(), &path)? {
                Frame::Whole(len) => match self.inspect()? {
                    Ok(seal) => return Ok(self.move_past(len, seal)),
                    Err(damage) => Step::Damage(damage),
                },
                Frame::Passed(len, seal) => return Ok(self.move_past(len, Some(seal))),
                Frame::Incomplete => Step::Damage(Damage::Incomplete),
                Frame::None => match self.log.segment_after(&self.position)? {
                    Some(next) if next.first == self.position.version => {
                        self.position = Position { offset: 0, version: next.first, segment: next };
                        self.file = None;
                        continue;
                    }
                    Some(next) => Step::Damage(Damage::Gap(next.first)),
                    None if self.evidence().ends_too_early() => Step::Damage(Damage::Missing),
                    None => Step::End,
                },
            };
            self.file = None;
            return Ok(step);
        }
    }

    fn move_past(&mut self, len: u64, seal: Option<Seal>) -> Step {
        self.position.offset += len;
        self.position.version += 1;
        self.bytes_read += len;
        self.last_was_sealed = self.buffer.first() == Some(&SEAL_TAG);
        self.sealed_as_synced = seal.map_or(self.sealed_as_synced, |seal| seal.synced);
        self.last_writer = seal.map(|seal| seal.writer).or(self.last_writer);
        self.go_has_written =
            !self.last_was_sealed && (self.go_has_written || !self.buffer.is_empty());
        Step::Entry(seal)
    }

    fn evidence(&self) -> Evidence<'_> {
        let Self { log, position, buffer, .. } = self;
        let Self { marker, from, go_has_written, last_writer, .. } = *self;
        Evidence { log, marker, from, position, buffer, go_has_written, last_writer }
    }

    /// Decides whether the entry in the buffer counts.
    fn inspect(&self) -> Result<Result<Option<Seal>, Damage>> {
        let (version, evidence) = (self.position.version, self.evidence());
        Ok(match Seal::decode(&self.buffer) {
            Ok(Some(seal)) if u64::from(seal.version) == version => Ok(Some(seal)),
            Ok(Some(seal)) => Err(Damage::Misplaced(seal.version)),
            Ok(None) if evidence.must_be_sealed() || evidence.is_garbage_after_our_entries() => {
                Err(Damage::Unsealed)
            }
            Ok(None) => Ok(None),
            // A snapshot holds its result, so only its length matters.
            Err(FormatError::Malformed(_))
                if version < self.from && Seal::has_stated_len(&self.buffer) =>
            {
                Ok(None)
            }
            Err(FormatError::Malformed(_)) => Err(Damage::Checksum),
            newer => newer.in_file(&self.position.segment.path).map(Ok)?,
        })
    }

    fn read_frame(&mut self) -> io::Result<Frame> {
        let offset = self.position.offset;
        self.buffer.clear();
        let (file, file_len) = match &mut self.file {
            Some(open) => open,
            closed => match SegmentStream::open(&self.position.segment.path, offset) {
                // Not yet created, or pruned: the listing tells which.
                Err(error) if error.is_missing_file() => return Ok(Frame::None),
                opened => closed.insert((opened.map_err(io::Error::other)?, 0)),
            },
        };
        let prefix = read_length_prefix(file)?;
        if prefix.is_empty() {
            return Ok(Frame::None);
        }
        let Some(len) = take_uvarint(&mut prefix.as_slice()) else { return Ok(Frame::Incomplete) };
        let framed = len.saturating_add(prefix.len() as u64);
        if framed > file_len.saturating_sub(offset) {
            *file_len = file.len()?;
        }
        // Only a length that the file bears out may size the buffer.
        let wanted = if framed > file_len.saturating_sub(offset) { 1 } else { len };
        // A snapshot holds its result, and it may be a genesis block of gigabytes.
        if self.position.version < self.from && wanted > BUFFER_BYTES as u64 {
            file.take(SEAL_LEN as u64).read_to_end(&mut self.buffer)?;
            if let Some(seal) = Seal::peek(&self.buffer, self.position.version, len) {
                file.skip(len - self.buffer.len() as u64)?;
                return Ok(Frame::Passed(framed, seal));
            }
        }
        let wanted = wanted - self.buffer.len() as u64;
        self.buffer.try_reserve(usize::try_from(wanted).unwrap_or(usize::MAX))?;
        file.take(wanted).read_to_end(&mut self.buffer)?;
        Ok(if self.buffer.len() as u64 == len { Frame::Whole(framed) } else { Frame::Incomplete })
    }
}

/// Whether the log has had a whole entry. The first may be begun, and then taken back.
pub(crate) fn has_begun(log: &Log) -> Result<bool> {
    let segments = log.newest_segments()?;
    let [only] = &segments[..] else { return Ok(!segments.is_empty()) };
    let has_entry = || {
        let mut file = SegmentStream::open(&only.path, 0).map_err(io::Error::other)?;
        let (prefix, file_len) = (read_length_prefix(&mut file)?, file.len()?);
        let len = take_uvarint(&mut prefix.as_slice());
        io::Result::Ok(len.is_some_and(|len| len <= file_len.saturating_sub(prefix.len() as u64)))
    };
    // Only a prune removes the segment.
    Ok(only.first > log.first_version.into()
        || optional(read_error(has_entry(), &only.path))?.unwrap_or(true))
}

/// Reads only their lengths.
pub(super) fn count_entries(segment: &Path) -> Result<u64> {
    let mut file = SegmentStream::open(segment, 0)?;
    let mut count = || {
        let (mut left, mut count) = (file.len()?, 0);
        while left > 0 {
            let prefix = read_length_prefix(&mut file)?;
            let len = take_uvarint(&mut prefix.as_slice());
            let rest = len.and_then(|len| left.checked_sub(len)?.checked_sub(prefix.len() as u64));
            let Some((len, rest)) = len.zip(rest) else { return Ok(None) };
            file.skip(len)?;
            (left, count) = (rest, count + 1);
        }
        Ok(Some(count))
    };
    let damaged = || Error::corrupt(segment, "its last entry is cut short; run `memiavl repair`");
    read_error(count(), segment)?.ok_or_else(damaged)
}

/// The bytes of the varint that starts an entry; none at the end of the file.
pub(super) fn read_length_prefix(file: &mut SegmentStream) -> io::Result<Vec<u8>> {
    let mut prefix = Vec::with_capacity(MAX_VARINT_LEN);
    let mut byte = [0x80];
    while byte[0] >= 0x80 && prefix.len() < MAX_VARINT_LEN && file.read(&mut byte)? == 1 {
        prefix.push(byte[0]);
    }
    Ok(prefix)
}

enum Frame {
    /// An entry, and its size with its length.
    Whole(u64),
    /// The same, of which only the seal was read.
    Passed(u64, Seal),
    Incomplete,
    None,
}
