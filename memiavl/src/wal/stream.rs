//! One segment as a stream of bytes.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek, SeekFrom},
    path::Path,
};

use super::{Frame, SegmentFile};
use crate::{
    Error, Result,
    error::{IoContext, optional},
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
