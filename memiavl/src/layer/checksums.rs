//! Checks mapped layers against their checksums, at once or in bounded steps.

use snapshot_format::checksums::FileSum;

use super::{
    Layer, Region, Stack, byte_offset,
    files::{MISMATCH, PIECE},
};
use crate::{Error, Result};

// Summing a byte takes about this much less time than writing it.
const BYTES_PER_COST: u64 = 8;

/// The sum of the start of a file.
#[derive(Default)]
struct RunningSum {
    len: usize,
    crc: crc32fast::Hasher,
}

impl RunningSum {
    /// Adds the next piece of `file`, of at most `limit` bytes, and returns its length.
    fn advance(&mut self, file: &Region, limit: u64) -> u64 {
        let piece = self.len..file.len().min(self.len + byte_offset(limit).min(PIECE));
        file.populate(piece.clone());
        self.crc.update(&file[piece.clone()]);
        self.len = piece.end;
        piece.len() as u64
    }

    fn finish(self) -> FileSum {
        FileSum { len: self.len as u64, crc: self.crc.finalize() }
    }
}

/// Reads the files from start to end, and returns an error for each that fails its checksum.
pub(crate) fn check_sums(layer: &Layer) -> Vec<Error> {
    let changed = layer.summed_files().into_iter().filter(|(_, bytes, sum)| {
        let mut running = RunningSum::default();
        while running.len < bytes.len() {
            running.advance(bytes, u64::MAX);
        }
        running.finish() != *sum
    });
    changed.map(|(path, ..)| Error::corrupt(path, MISMATCH)).collect()
}

/// Goes through each summed file of the layers from one position up.
pub(crate) struct SumCheck {
    layer: usize,
    file: usize,
    running: RunningSum,
}

impl SumCheck {
    pub(crate) fn new(from: usize) -> Self {
        Self { layer: from, file: 0, running: RunningSum::default() }
    }

    /// The budget that the whole check takes, before its first step.
    pub(crate) fn cost(&self, layers: &Stack) -> u64 {
        let files = layers.iter().skip(self.layer).flat_map(|layer| layer.summed_files());
        files.map(|(_, bytes, _)| (bytes.len() as u64).div_ceil(BYTES_PER_COST)).sum()
    }

    /// Works off some of `budget`. Returns whether all is checked.
    pub(crate) fn step(&mut self, layers: &Stack, budget: &mut u64) -> Result<bool> {
        let Some(layer) = layers.get(self.layer) else { return Ok(true) };
        let Some((path, bytes, sum)) = layer.summed_files().into_iter().nth(self.file) else {
            *self = Self::new(self.layer + 1);
            return Ok(false);
        };
        let summed = self.running.advance(bytes, budget.saturating_mul(BYTES_PER_COST));
        *budget -= summed.div_ceil(BYTES_PER_COST);
        if self.running.len == bytes.len() {
            if std::mem::take(&mut self.running).finish() != sum {
                return Err(Error::corrupt(path, MISMATCH));
            }
            self.file += 1;
        }
        Ok(false)
    }
}
