//! Checks mapped layers against their checksums, in bounded steps.

use super::{Stack, files::MISMATCH};
use crate::{Error, Result};

// Summing a byte takes about this much less time than writing it.
const BYTES_PER_COST: u64 = 8;

/// Goes through each summed file of the layers from one position up.
pub(crate) struct SumCheck {
    layer: usize,
    file: usize,
    offset: usize,
    crc: crc32fast::Hasher,
}

impl SumCheck {
    pub(crate) fn new(from: usize) -> Self {
        Self { layer: from, file: 0, offset: 0, crc: crc32fast::Hasher::new() }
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
        let len = budget.saturating_mul(BYTES_PER_COST).min(super::files::PIECE as u64) as usize;
        let piece = self.offset..bytes.len().min(self.offset + len);
        bytes.populate(piece.clone());
        self.crc.update(&bytes[piece.clone()]);
        *budget -= (piece.len() as u64).div_ceil(BYTES_PER_COST);
        self.offset = piece.end;
        if self.offset == bytes.len() {
            if (self.offset as u64, std::mem::take(&mut self.crc).finalize()) != (sum.len, sum.crc)
            {
                return Err(Error::corrupt(path, MISMATCH));
            }
            (self.file, self.offset) = (self.file + 1, 0);
        }
        Ok(false)
    }
}
