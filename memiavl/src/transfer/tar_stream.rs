//! The bytes of a tar archive: decompressed, and held to the decompression ratio.

use std::{
    cell::Cell,
    io::{self, Cursor, Read},
    rc::Rc,
};

use super::Decompressor;
use crate::{
    Error, Result,
    limits::{check_ratio, within},
};

// Room for the directories and notes that come before a tarball's first file.
const START_LEN: u64 = 256 << 10;
// Archivers pad the end, by far less than this.
const MAX_PADDING: u64 = 16 << 20;
const PADDING: &str = "the padding at the end of the archive";
const BLOCK_LEN: usize = 512;

/// How many bytes a source has given, before any decompression.
pub(super) type Consumed = Rc<Cell<u64>>;

pub(super) struct Counted<R>(pub R, pub Consumed);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1.update(|count| count + len as u64))
    }
}

pub(super) struct TarStream<'a> {
    /// Read ahead, because what a tarball holds must be told before it is read, also from a pipe.
    start: Cursor<Vec<u8>>,
    /// What ended the reading ahead. It is returned in its place in the stream.
    failure: Option<io::Error>,
    rest: Decompressor<Counted<Box<dyn Read + 'a>>>,
    pub consumed: Consumed,
    inflated: u64,
    max_ratio: u64,
}

impl<'a> TarStream<'a> {
    pub(super) fn new(raw: Box<dyn Read + 'a>, max_ratio: u64) -> Self {
        let (consumed, mut start) = (Consumed::default(), Vec::new());
        let mut rest = Decompressor::new(Counted(raw, consumed.clone())).ignoring_stray_end();
        let failure = rest.by_ref().take(START_LEN).read_to_end(&mut start).err();
        let inflated = start.len() as u64;
        Self { start: Cursor::new(start), failure, rest, consumed, inflated, max_ratio }
    }

    pub(super) fn start(&self) -> &[u8] {
        self.start.get_ref()
    }

    pub(super) fn failure_at_start(&self) -> Option<&io::Error> {
        self.failure.as_ref()
    }

    /// Reads on to the checksum of the compression, which is at the very end.
    pub(super) fn finish(mut self, unreadable: fn(io::Error) -> Error) -> Result<()> {
        let padding = io::copy(&mut self.by_ref().take(MAX_PADDING + 1), &mut io::sink());
        let padding = padding.map_err(unreadable)?;
        if self.rest.is_compressed() {
            within(PADDING, padding, MAX_PADDING)?;
        }
        Ok(())
    }

    /// Like [`finish`](Self::finish), for an archive whose files cannot show that some are missing.
    /// A zeroed header looks like the end, and so does the end of the first of two tarballs.
    pub(super) fn finish_at_real_end(mut self, unreadable: fn(io::Error) -> Error) -> Result<()> {
        let mut padding = Vec::new();
        self.by_ref().take(MAX_PADDING + 1).read_to_end(&mut padding).map_err(unreadable)?;
        // Less than a block holds no file, and a transfer as text can add a few bytes.
        if padding.chunks_exact(BLOCK_LEN).flatten().any(|&byte| byte != 0) {
            return Err(Error::damaged_archive(
                "it goes on after its end; a header is damaged, or two archives have been joined",
            ));
        }
        within(PADDING, padding.len() as u64, MAX_PADDING)
    }
}

impl Read for TarStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.start.read(buffer)?;
        if len > 0 || buffer.is_empty() {
            return Ok(len);
        }
        self.failure.take().map_or(Ok(()), Err)?;
        let len = self.rest.read(buffer)?;
        self.inflated += len as u64;
        check_ratio(self.inflated, self.consumed.get(), self.max_ratio)
            .map_err(io::Error::other)?;
        Ok(len)
    }
}
