//! Checks mapped layers against their checksums, at once or in bounded steps.

use std::{cmp::Reverse, ops::Range};

use crc32fast::Hasher;
use snapshot_format::checksums::FileSum;

use super::{
    Layer, LoggedValue, Region, Stack, byte_offset,
    files::{MISMATCH, PIECE},
};
use crate::{Error, Result, simulation::Threshold, task::share_out, workers::Workers};

// Summing a byte takes about this much less time than writing it.
const BYTES_PER_COST: u64 = 8;
// What one thread sums at a time, and what all of them sum in one step at most.
const SHARE_BYTES: Threshold<usize> = Threshold::new("bytes summed by one thread", PIECE / 2, 4000);
const STEP_BYTES: usize = 4 * PIECE;

/// The sum of the start of a file.
#[derive(Default)]
struct RunningSum {
    len: usize,
    crc: Hasher,
}

impl RunningSum {
    /// Adds the next piece of `file`, of at most `limit` bytes, and returns its length.
    fn advance(&mut self, file: &Region, limit: u64, threads: bool) -> u64 {
        let (start, share) = (self.len, SHARE_BYTES.get());
        let end = file.len().min(start + byte_offset(limit).min(STEP_BYTES));
        let shares = (start..end).step_by(share).map(|at| (at..end.min(at + share), Hasher::new()));
        let mut shares = Vec::from_iter(shares);
        let sum = |(range, crc): &mut (Range<usize>, Hasher)| {
            file.populate(range.clone());
            crc.update(&file[range.clone()]);
        };
        share_out(threads && shares.len() > 1, &mut shares, sum, || ());
        shares.iter().for_each(|(_, crc)| self.crc.combine(crc));
        self.len = end;
        (end - start) as u64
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
            running.advance(bytes, u64::MAX, false);
        }
        running.finish() != *sum
    });
    changed.map(|(path, ..)| Error::corrupt(path, MISMATCH)).collect()
}

/// Goes through each summed file of the layers from one position up, and through the values that
/// they read from the log.
pub(crate) struct SumCheck {
    layer: usize,
    file: usize,
    running: RunningSum,
    /// Those of the layer before `layer` that are yet to be checked, the first in the log last.
    logged: Vec<LoggedValue>,
}

impl SumCheck {
    pub(crate) fn new(from: usize) -> Self {
        Self { layer: from, file: 0, running: RunningSum::default(), logged: Vec::new() }
    }

    /// The budget that the whole check takes, before its first step.
    pub(crate) fn cost(&self, layers: &Stack) -> u64 {
        let layers = || layers.iter().skip(self.layer);
        let files = layers().flat_map(|layer| layer.summed_files()).map(|(_, file, _)| file.len());
        let values = layers().flat_map(|layer| layer.logged_values());
        let lens = files.chain(values.map(|value| value.range.len()));
        lens.map(|len| (len as u64).div_ceil(BYTES_PER_COST)).sum()
    }

    /// Works off some of `budget`. Returns whether all is checked.
    pub(crate) fn step(
        &mut self,
        layers: &Stack,
        workers: Workers,
        budget: &mut u64,
    ) -> Result<bool> {
        if let Some(value) = self.logged.pop() {
            *budget = budget.saturating_sub((value.range.len() as u64).div_ceil(BYTES_PER_COST));
            return value.check().map(|()| false);
        }
        let Some(layer) = layers.get(self.layer) else { return Ok(true) };
        let Some((path, bytes, sum)) = layer.summed_files().into_iter().nth(self.file) else {
            *self = Self { logged: layer.logged_values(), ..Self::new(self.layer + 1) };
            self.logged.sort_unstable_by_key(|value| Reverse(value.place_in_log()));
            return Ok(false);
        };
        let summed =
            self.running.advance(bytes, budget.saturating_mul(BYTES_PER_COST), workers.threads);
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
