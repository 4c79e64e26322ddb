//! Counts what is read from files, for the progress bar and to stop input that inflates too far.

use std::{
    io::{self, Read},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

pub type ByteStream = Box<dyn Read + Send>;

// Small files can compress very well, and are no danger.
const RATIO_APPLIES_FROM: u64 = 128 << 20;

/// How far a file has been read.
#[derive(Clone, Default)]
pub struct Meter {
    read: Arc<AtomicU64>,
    total: Option<u64>,
}

impl Meter {
    pub fn with_total(total: Option<u64>) -> Self {
        Self { total, ..Self::default() }
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.read.load(Ordering::Relaxed), self.total)
    }

    pub fn count_reads(&self, source: impl Read + Send + 'static) -> ByteStream {
        Box::new(Metered(source, self.clone()))
    }
}

struct Metered<R>(R, Meter);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.read.fetch_add(len as u64, Ordering::Relaxed))
    }
}

/// Reads `raw` through a decoder, and fails once that has given too much for what it has taken.
pub fn inflate<D: Read + Send + 'static>(
    raw: ByteStream,
    decoder: impl FnOnce(ByteStream) -> D,
    max_ratio: u64,
) -> ByteStream {
    // A meter of its own sees all that the decoder takes, from its first read, and no other file.
    let taken = Meter::default();
    Box::new(Inflating { inflated: decoder(taken.count_reads(raw)), given: 0, taken, max_ratio })
}

struct Inflating<R> {
    inflated: R,
    given: u64,
    taken: Meter,
    max_ratio: u64,
}

impl<R: Read> Read for Inflating<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.max_ratio > 0
            && self.given > RATIO_APPLIES_FROM
            && self.given / self.taken.progress().0.max(1) > self.max_ratio
        {
            return Err(io::Error::other(format!(
                "it inflates more than {} times; if that is expected, raise --max-decompression-ratio",
                self.max_ratio
            )));
        }
        self.inflated.read(buffer).inspect(|&len| self.given += len as u64)
    }
}

/// The first `len` bytes, and a reader that starts with them again.
pub fn peek(mut source: ByteStream, len: u64) -> io::Result<(Vec<u8>, ByteStream)> {
    let mut start = Vec::new();
    source.by_ref().take(len).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(source))))
}
