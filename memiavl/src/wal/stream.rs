//! One segment as a stream of bytes.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek, SeekFrom},
    path::Path,
};

use snapshot_format::{archive::FRAME_BYTES, history::Span};

use super::{Frame, SegmentFile};
use crate::{
    Error, Result,
    error::{IoContext, none_if_damaged, optional},
};

pub(super) const BUFFER_BYTES: usize = 64 << 10;

pub(super) enum SegmentStream {
    Plain(BufReader<File>),
    Packed { file: SegmentFile, offset: u64, frame: Frame },
}

impl SegmentStream {
    pub(super) fn open(path: &Path, offset: u64) -> Result<Self> {
        match SegmentFile::open(path)?.into_plain() {
            Ok(mut file) => {
                file.seek(SeekFrom::Start(offset)).context("read", path)?;
                Ok(Self::Plain(BufReader::with_capacity(BUFFER_BYTES, file)))
            }
            Err(file) => Ok(Self::Packed { file, offset, frame: Frame::default() }),
        }
    }

    /// The length that the segment has now.
    pub(super) fn len(&self) -> io::Result<u64> {
        match self {
            Self::Plain(file) => Ok(file.get_ref().metadata()?.len()),
            Self::Packed { file, .. } => Ok(file.len()),
        }
    }

    pub(super) fn skip(&mut self, len: u64) -> io::Result<()> {
        match self {
            Self::Plain(file) => file.seek_relative(len.try_into().map_err(io::Error::other)?)?,
            Self::Packed { offset, .. } => *offset = offset.saturating_add(len),
        }
        Ok(())
    }
}

impl Read for SegmentStream {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(file) => file.read(out),
            Self::Packed { file, offset, frame } => {
                let len =
                    file.rest_of_frame(*offset, frame).map_err(io::Error::other)?.read(out)?;
                *offset += len as u64;
                Ok(len)
            }
        }
    }
}

/// Gives the damage that a stream has met its own kind of error again.
pub(super) fn read_error<T>(result: io::Result<T>, path: &Path) -> Result<T> {
    result.or_else(|error| match error.downcast::<Error>() {
        Ok(ours) => Err(ours),
        Err(error) => Err(error).context("read", path),
    })
}

/// The rest of a segment; nothing if it is not there.
pub(crate) fn read_from(path: &Path, offset: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(mut stream) = optional(SegmentStream::open(path, offset))? {
        read_error(stream.read_to_end(&mut bytes), path)?;
    }
    Ok(bytes)
}

/// All of a segment, with zeros for each frame that is damaged.
pub(crate) fn read_past_damage(path: &Path) -> Result<Vec<u8>> {
    let Some(file) = none_if_damaged(SegmentFile::open(path))? else { return Ok(Vec::new()) };
    let (mut bytes, mut frame) = (Vec::new(), Frame::default());
    for offset in (0..file.len()).step_by(FRAME_BYTES) {
        let span = Span { offset, len: (file.len() - offset).min(FRAME_BYTES as u64) };
        match none_if_damaged(file.read(span, &mut frame))? {
            Some(sound) => bytes.extend_from_slice(&sound),
            None => bytes.resize(bytes.len() + FRAME_BYTES, 0),
        }
    }
    Ok(bytes)
}
