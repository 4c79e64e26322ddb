//! One zlib stream out of blocks that are compressed each for itself, on any thread.
//!
//! Blocks start at fixed offsets, so the bytes depend on neither the threads nor the writes.

use std::{
    io::{self, Write},
    panic::AssertUnwindSafe,
};

use flate2::{Compress, Compression, FlushCompress, Status};
use zlib_rs::adler32::{adler32, adler32_combine};

use crate::task::share_out;

// Each block starts with an empty window, which costs little at this size.
const BLOCK_LEN: usize = 256 << 10;
const BLOCKS_AT_ONCE: usize = 16;
const ZLIB_HEADER: [u8; 2] = [0x78, 0x5e];
const EMPTY_ADLER: u32 = 1;
// A prime, so that records of one length do not all give the same field.
const SAMPLE_EVERY: usize = 61;
// Bytes count as random if two of them are equal less often than once in this many times.
const RANDOM_FROM: u64 = 100;

pub(super) struct Deflater<W> {
    out: W,
    threads: bool,
    filling: Block,
    full: Vec<Block>,
    /// They are written while the next ones are compressed.
    packed: Vec<Block>,
    spare: Vec<Block>,
    /// Of the blocks that are written. `None` before the header.
    adler: Option<u32>,
}

#[derive(Default)]
struct Block {
    plain: Vec<u8>,
    is_last: bool,
    packed: Vec<u8>,
    adler: u32,
    /// A released `Exporter` is `UnwindSafe`.
    failure: Option<AssertUnwindSafe<io::Error>>,
}

impl<W: Write> Deflater<W> {
    pub(super) fn new(out: W, threads: bool) -> Self {
        let (filling, full, packed, spare) = Default::default();
        Self { out, threads, filling, full, packed, spare, adler: None }
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while let Some(head) = bytes.split_off(..BLOCK_LEN - self.filling.plain.len()) {
            self.filling.plain.extend_from_slice(head);
            let empty = self.spare.pop().unwrap_or_default();
            self.full.push(std::mem::replace(&mut self.filling, empty));
            if !self.threads || self.full.len() == BLOCKS_AT_ONCE {
                self.advance()?;
            }
        }
        self.filling.plain.extend_from_slice(bytes);
        Ok(())
    }

    /// Compresses the blocks that are full, and writes those that were compressed before.
    pub(super) fn advance(&mut self) -> io::Result<()> {
        let threads =
            self.threads && !self.full.is_empty() && self.full.len() + self.packed.len() > 1;
        let write_packed = || {
            for mut block in self.packed.drain(..) {
                block.failure.take().map_or(Ok(()), |error| Err(error.0))?;
                if self.adler.is_none() {
                    self.out.write_all(&ZLIB_HEADER)?;
                }
                self.out.write_all(&block.packed)?;
                let before = self.adler.unwrap_or(EMPTY_ADLER);
                self.adler = Some(adler32_combine(before, block.adler, block.plain.len() as u64));
                block.plain.clear();
                self.spare.push(block);
            }
            io::Result::Ok(())
        };
        let pack = |block: &mut Block| block.failure = block.pack().err().map(AssertUnwindSafe);
        share_out(threads, &mut self.full, pack, write_packed)?;
        self.packed.append(&mut self.full);
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        self.full.push(Block { is_last: true, ..std::mem::take(&mut self.filling) });
        self.advance()?;
        self.advance()?;
        self.out.write_all(&self.adler.unwrap_or(EMPTY_ADLER).to_be_bytes())?;
        Ok(self.out)
    }
}

impl Block {
    fn pack(&mut self) -> io::Result<()> {
        self.adler = adler32(EMPTY_ADLER, &self.plain);
        // A used one keeps parts of its tables, and which one a block got would depend on the threads.
        let mut compress = match looks_random(&self.plain) {
            // Most routing keys repeat a key that is close by, and a short window is faster still.
            true => Compress::new_with_window_bits(Compression::new(1), false, 13),
            false => Compress::new(Compression::new(2), false),
        };
        // A sync flush ends on a whole byte, where the next block can start.
        let (flush, expected) = match self.is_last {
            true => (FlushCompress::Finish, Status::StreamEnd),
            false => (FlushCompress::Sync, Status::Ok),
        };
        self.packed.clear();
        // No byte takes more than nine bits.
        self.packed.reserve(self.plain.len() + self.plain.len() / 4 + 64);
        let status = compress.compress_vec(&self.plain, &mut self.packed, flush)?;
        match status == expected && self.packed.len() < self.packed.capacity() {
            true => Ok(()),
            false => Err(io::Error::other("a block has outgrown its buffer")),
        }
    }
}

/// Levels 1 and 2 both find the repeated routing keys, and more effort gains little. Level 2 takes
/// twice as long, to give frequent bytes shorter codes. That is in vain among hashes and addresses.
fn looks_random(plain: &[u8]) -> bool {
    let mut counts = [0u64; 256];
    plain.iter().step_by(SAMPLE_EVERY).for_each(|&byte| counts[usize::from(byte)] += 1);
    let samples: u64 = counts.iter().sum();
    let equal_pairs: u64 = counts.iter().map(|count| count * count).sum();
    equal_pairs * RANDOM_FROM < samples * samples
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn random(len: usize, most: u8) -> Vec<u8> {
        let mut rng = fastrand::Rng::with_seed(1);
        (0..len).map(|_| rng.u8(..=most)).collect()
    }

    fn deflate(plain: &[u8], threads: bool, write_len: usize) -> Vec<u8> {
        let mut deflater = Deflater::new(Vec::new(), threads);
        plain.chunks(write_len).for_each(|bytes| deflater.write(bytes).unwrap());
        deflater.finish().unwrap()
    }

    #[test]
    fn stream_of_any_length_inflates_and_depends_on_neither_threads_nor_writes() {
        let round = BLOCKS_AT_ONCE * BLOCK_LEN;
        let plain = [random(BLOCK_LEN + 9, 255), random(round, 3), vec![255; round]].concat();
        for len in [0, 1, BLOCK_LEN - 1, BLOCK_LEN, BLOCK_LEN + 1, round, plain.len()] {
            let stream = deflate(&plain[..len], false, 1000);
            assert!(stream == deflate(&plain[..len], true, usize::MAX), "{len}");
            let mut inflated = Vec::new();
            flate2::read::ZlibDecoder::new(&stream[..]).read_to_end(&mut inflated).unwrap();
            assert!(inflated == plain[..len], "{len}");
        }
    }

    #[test]
    fn only_random_bytes_get_the_fastest_level() {
        let verdicts = [255, 127, 63, 0].map(|most| looks_random(&random(BLOCK_LEN, most)));
        assert_eq!(verdicts, [true, true, false, false]);
    }
}
