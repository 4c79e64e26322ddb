//! Reads any bytes of one segment, whether it is in the log's directory or packed in the archive.

use std::{
    borrow::Cow,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use flate2::{Decompress, FlushDecompress, Status};
use snapshot_format::{
    archive::{FRAME_BYTES, FrameRecord, PackedHead, frame_crc},
    envelope::Envelope,
    history::Span,
};
use zerocopy::FromBytes;

use super::log::{is_packed, packed_twin};
use crate::{
    Error, Result,
    error::{InFile, IoContext},
    memory::{Counted, GuardedMap, Region, request},
};

const FRAME: u64 = FRAME_BYTES as u64;
const RECORD_LEN: u64 = size_of::<FrameRecord>() as u64;

pub(crate) struct SegmentFile {
    path: PathBuf,
    source: Source,
    file_len: u64,
    packed: Option<PackedHead>,
    /// Its descriptor, once a view holds it unmapped.
    pub counted: OnceLock<Counted>,
}

enum Source {
    Unmapped(File),
    Live(GuardedMap),
    /// Nothing cuts a packed segment, so it needs no lock and no descriptor.
    Packed(Region),
}

/// The frame that was unpacked last. It spares that work to a reader who goes on nearby.
#[derive(Default)]
pub(crate) struct Frame {
    number: Option<u64>,
    bytes: Vec<u8>,
}

impl SegmentFile {
    /// Also finds a segment that has been packed or unpacked since it was listed.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let mut path = path.to_owned();
        let mut opened = File::open(&path);
        // The second try finds it after a move, and the third names the right file in the error.
        for _ in 0..2 {
            if opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
                path = packed_twin(&path);
                opened = File::open(&path);
            }
        }
        let file = opened.context("open", &path)?;
        let file_len = file.metadata().context("inspect", &path)?.len();
        let mut segment = Self {
            path,
            source: Source::Unmapped(file),
            file_len,
            packed: None,
            counted: OnceLock::new(),
        };
        if is_packed(&segment.path) {
            let head = segment.stored(Span { offset: 0, len: PackedHead::LEN })?;
            let head = PackedHead::decode(&head).in_file(&segment.path)?;
            if head.frames().saturating_mul(RECORD_LEN) > file_len {
                return Err(segment.damaged("it is cut short"));
            }
            segment.packed = Some(head);
        }
        Ok(segment)
    }

    /// The same, for a reader that stays. No rollback cuts the file under it.
    pub(crate) fn hold(path: &Path) -> Result<Self> {
        let mut segment = Self::open(path)?;
        segment.source = match segment.source {
            Source::Unmapped(file) if segment.packed.is_some() => {
                Region::map_packed(&file, &segment.path)
                    .map_or(Source::Unmapped(file), Source::Packed)
            }
            Source::Unmapped(file) => GuardedMap::of_segment(file, &segment.path)
                .map_or_else(Source::Unmapped, Source::Live),
            mapped => mapped,
        };
        if let Source::Live(map) = &segment.source {
            segment.file_len = map.len() as u64;
        }
        Ok(segment)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_mapped(&self) -> bool {
        !matches!(self.source, Source::Unmapped(_))
    }

    pub(crate) fn packed(&self) -> Option<PackedHead> {
        self.packed
    }

    /// Its length before compression, when it was opened.
    pub(crate) fn len(&self) -> u64 {
        self.packed.map_or(self.file_len, |head| head.len)
    }

    /// The file of a segment that is not packed, which may still grow.
    pub(super) fn into_plain(self) -> Result<File, Self> {
        match self {
            Self { packed: None, source: Source::Unmapped(file), .. } => Ok(file),
            other => Err(other),
        }
    }

    fn damaged(&self, detail: impl ToString) -> Error {
        Error::corrupt(&self.path, detail)
    }

    fn too_short(&self, span: Span) -> Error {
        self.damaged(format!("it ends before offset {}", span.end()))
    }

    fn stored(&self, span: Span) -> Result<Cow<'_, [u8]>> {
        let range = usize::try_from(span.offset).ok().zip(usize::try_from(span.end()).ok());
        let (start, end) =
            range.filter(|_| span.end() <= self.file_len).ok_or_else(|| self.too_short(span))?;
        let map: &[u8] = match &self.source {
            Source::Live(map) => map,
            Source::Packed(map) => map,
            Source::Unmapped(file) => {
                let mut bytes = self.buffer(span.len)?;
                bytes.resize(end - start, 0);
                file.read_exact_at(&mut bytes, span.offset).context("read", &self.path)?;
                return Ok(bytes.into());
            }
        };
        map.get(start..end).map(Cow::from).ok_or_else(|| self.too_short(span))
    }

    fn buffer(&self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let reserved = bytes.try_reserve_exact(usize::try_from(len).unwrap_or(usize::MAX));
        reserved.map_err(io::Error::from).context("read", &self.path).map(|()| bytes)
    }

    /// `frame` may have been used before, but only with this segment.
    pub(crate) fn read(&self, span: Span, frame: &mut Frame) -> Result<Cow<'_, [u8]>> {
        if self.packed.is_none() {
            return self.stored(span);
        }
        if span.end() > self.len() {
            return Err(self.too_short(span));
        }
        // It grows with the frames that pass their check, so a wrong length allocates nothing.
        let (mut bytes, mut offset) = (Vec::new(), span.offset);
        while offset < span.end() {
            let rest = self.rest_of_frame(offset, frame)?;
            let wanted = usize::try_from(span.end() - offset).unwrap_or(usize::MAX);
            bytes.extend_from_slice(&rest[..wanted.min(rest.len())]);
            offset += rest.len() as u64;
        }
        Ok(bytes.into())
    }

    /// The same for a reader who wants nothing nearby. It unpacks no further than it must.
    pub(crate) fn read_once(&self, span: Span) -> Result<Cow<'_, [u8]>> {
        let (number, start) = (span.offset / FRAME, span.offset % FRAME);
        let range =
            usize::try_from(start).ok().zip(usize::try_from(start.saturating_add(span.len)).ok());
        let range = range
            .filter(|&(start, end)| start < end && end <= FRAME_BYTES && span.end() <= self.len());
        let Some((head, (start, end))) = self.packed.zip(range) else {
            return self.read(span, &mut Frame::default());
        };
        let mut bytes = match self.stored_frame(head, number)? {
            (Cow::Borrowed(plain), false) => return Ok(plain[start..end].into()),
            (plain, false) => plain.into_owned(),
            (stored, true) => inflate_start(&stored, end),
        };
        if bytes.len() < end {
            return Err(self.damaged_frame(number));
        }
        bytes.truncate(end);
        Ok(bytes.split_off(start).into())
    }

    /// For a packed segment: the bytes from `offset` to the end of their frame. None past its end.
    pub(super) fn rest_of_frame<'a>(&self, offset: u64, frame: &'a mut Frame) -> Result<&'a [u8]> {
        let Some(head) = self.packed.filter(|head| offset < head.len) else { return Ok(&[]) };
        let number = offset / FRAME;
        if frame.number.take() != Some(number) {
            self.unpack(head, number, &mut frame.bytes)?;
        }
        frame.number = Some(number);
        let start = usize::try_from(offset % FRAME).unwrap_or(usize::MAX);
        Ok(frame.bytes.get(start..).unwrap_or_default())
    }

    fn damaged_frame(&self, number: u64) -> Error {
        self.damaged(format!("frame {number} does not match its checksum"))
    }

    /// A frame that matches its checksum, and whether it is compressed.
    fn stored_frame(&self, head: PackedHead, number: u64) -> Result<(Cow<'_, [u8]>, bool)> {
        let damaged = || self.damaged_frame(number);
        let table = self.file_len.checked_sub(head.frames() * RECORD_LEN).ok_or_else(damaged)?;
        let record = |number: u64| {
            let bytes =
                self.stored(Span { offset: table + number * RECORD_LEN, len: RECORD_LEN })?;
            FrameRecord::read_from_bytes(&bytes).map_err(|_| damaged())
        };
        let before = number.checked_sub(1).map(record).transpose()?;
        let (offset, own) = (before.map_or(PackedHead::LEN, |it| it.end.get()), record(number)?);
        let full = frame_len(head, number);
        let len = own.end.get().checked_sub(offset).filter(|&len| len <= full);
        let stored = self.stored(Span { offset, len: len.ok_or_else(damaged)? })?;
        if let Cow::Borrowed(mapped) = stored {
            request(mapped);
        }
        let is_followed_by_junk = number + 1 == head.frames() && own.end.get() != table;
        if frame_crc(number, &stored) != own.crc.get() || is_followed_by_junk {
            return Err(damaged());
        }
        let is_compressed = (stored.len() as u64) < full;
        Ok((stored, is_compressed))
    }

    fn unpack(&self, head: PackedHead, number: u64, out: &mut Vec<u8>) -> Result<()> {
        match self.stored_frame(head, number)? {
            (stored, true) => inflate(&stored, out),
            (plain, false) => (*plain).clone_into(out),
        }
        let is_whole = out.len() as u64 == frame_len(head, number);
        is_whole.then_some(()).ok_or_else(|| self.damaged_frame(number))
    }
}

fn frame_len(head: PackedHead, number: u64) -> u64 {
    (head.len - number * FRAME).min(FRAME)
}

/// The first `len` bytes of a frame, or fewer if it does not have them.
fn inflate_start(stored: &[u8], len: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(len);
    let _ = Decompress::new(false).decompress_vec(stored, &mut out, FlushDecompress::None);
    out
}

/// Leaves `out` empty unless `stored` is one whole frame.
pub(super) fn inflate(stored: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.reserve_exact(FRAME_BYTES);
    let status = Decompress::new(false).decompress_vec(stored, out, FlushDecompress::Finish);
    if !matches!(status, Ok(Status::StreamEnd)) {
        out.clear();
    }
}
