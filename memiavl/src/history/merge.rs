//! Joins runs, so that a read looks into few.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, binary_heap::PeekMut},
    ops::Range,
    sync::Arc,
};

use snapshot_format::{
    Version,
    history::RunHead,
    run::{Record, Records, RunEncoder},
};

use super::{
    Run, Versions,
    build::{BYTES_PER_BLOCK, PIECE_BYTES},
};
use crate::{
    Error, Result,
    error::InFile,
    simulation::{self, Threshold},
    tree::key_head,
};

/// So many runs of a like size are merged.
const FAN_IN: Threshold<usize> = Threshold::new("runs that are merged", 8, 3);
/// A rollback into a run, or damage to it, makes all its blocks be indexed again.
const MAX_RUN_BYTES: Threshold<u64> = Threshold::new("bytes of a run", 256 << 20, 20_000);

/// Which of some consecutive runs to merge next. If no more will follow, all that fit are.
pub(crate) fn choose_merge(sizes: &[u64], is_closed: bool) -> Option<Range<usize>> {
    (0..sizes.len()).find_map(|start| {
        let mut total = 0;
        let fitting = sizes[start..].iter().take(2 * FAN_IN.get()).take_while(|&&size| {
            total += size;
            total <= MAX_RUN_BYTES.get()
        });
        let chosen = start..start + fitting.count();
        let (oldest, rest) = sizes[chosen.clone()].split_first()?;
        let is_capped = chosen.end < sizes.len() && chosen.len() < 2 * FAN_IN.get();
        // Each byte is then copied only a logarithmic number of times.
        let is_even = 3 * oldest <= rest.iter().sum();
        let is_due = match chosen.len() {
            0 | 1 => false,
            count if count >= FAN_IN.get() && is_even => true,
            _ => is_capped || (is_closed && chosen.end == sizes.len()),
        };
        if is_due && is_capped {
            simulation::note("merge limited by the size of a run");
        }
        is_due.then_some(chosen)
    })
}

/// The records of a run, in order.
pub(crate) struct RunReader<'a> {
    run: &'a Run,
    next_block: usize,
    records: Records<'a>,
    key: Vec<u8>,
    /// The first bytes of the key.
    head: (u64, u64),
    version: Version,
    payload: &'a [u8],
}

impl<'a> RunReader<'a> {
    pub(crate) fn new(run: &'a Run) -> Self {
        run.read_ahead();
        let (records, key, head, payload) = Default::default();
        Self { run, next_block: 0, records, key, head, version: 0, payload }
    }

    /// Returns whether there is another.
    #[inline]
    pub(crate) fn advance(&mut self) -> Result<bool> {
        loop {
            match self.records.next(&mut self.key) {
                Ok(Some(record)) => {
                    (self.version, self.payload) = record;
                    self.head = (key_head(&self.key), key_head(self.key.get(8..).unwrap_or(&[])));
                    return Ok(true);
                }
                Ok(None) if self.next_block == self.run.blocks() => return Ok(false),
                Ok(None) => {
                    self.records = self.run.records(self.next_block)?;
                    self.next_block += 1;
                }
                Err(error) => return self.run.checked(Err(error)),
            }
        }
    }

    #[inline]
    pub(crate) fn record(&self) -> Record<'_> {
        Record { key: &self.key, version: self.version, payload: self.payload }
    }
}

/// The one with the first record is the greatest.
impl Ord for RunReader<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        other.head.cmp(&self.head).then_with(|| other.record().place().cmp(&self.record().place()))
    }
}

impl PartialOrd for RunReader<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for RunReader<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for RunReader<'_> {}

fn merged_head(runs: &[Arc<Run>]) -> Result<RunHead> {
    let (oldest, later) = runs.split_first().ok_or_else(|| Error::bug("no runs to merge"))?;
    let mut head = oldest.head.clone();
    for (run, before) in later.iter().zip(runs) {
        let names = |head: &RunHead| Vec::from_iter(head.stores.iter().map(|it| it.name.clone()));
        let follows = (run.head.first - 1, run.head.parent_hash) == (head.last, head.app_hash)
            && (run.head.rules, names(&run.head)) == (head.rules, names(&head))
            && run.head.segments.first() >= head.segments.last();
        if !follows {
            // Either may be left from another history.
            before.distrust();
            return Err(run.damaged(format!("it does not follow {}", before.path.display())));
        }
        (head.last, head.app_hash) = (run.head.last, run.head.app_hash);
        head.segments.extend(&run.head.segments);
    }
    head.segments.dedup();
    Ok(head)
}

/// The runs are consecutive, and only the first may have upgrades.
pub(crate) fn merge_runs(
    runs: &[Arc<Run>],
    out: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<Versions> {
    let head = merged_head(runs)?;
    let mut readers = BinaryHeap::new();
    for run in runs {
        let mut reader = Box::new(RunReader::new(run));
        readers.extend(reader.advance()?.then_some(reader));
    }
    let mut encoder = RunEncoder::new(&head, BYTES_PER_BLOCK.get());
    let piece_bytes = PIECE_BYTES.get();
    while let Some(mut first) = readers.peek_mut() {
        encoder.push(first.record());
        if !first.advance()? {
            PeekMut::pop(first);
        }
        if encoder.ready() >= piece_bytes {
            encoder.drain(&mut *out)?;
        }
    }
    let versions = Versions { first: head.first, last: head.last };
    out(&encoder.finish(head).in_file(&runs[0].path)?).map(|()| versions)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most runs at any time, and how often each byte was copied.
    fn grow(count: usize, size: u64) -> (Vec<u64>, usize, u64) {
        let (mut sizes, mut most, mut copied) = (Vec::new(), 0, 0);
        for _ in 0..count {
            sizes.push(size);
            most = most.max(sizes.len());
            while let Some(chosen) = choose_merge(&sizes, false) {
                let total = sizes[chosen.clone()].iter().sum();
                sizes.splice(chosen, [total]);
                copied += total;
            }
        }
        (sizes, most, copied / (count as u64 * size))
    }

    #[test]
    fn runs_stay_few_and_are_copied_few_times() {
        let (_, most, copies) = grow(10_000, 2000);
        assert!(most <= 24 && copies <= 6, "{most} runs, {copies} copies");
    }

    #[test]
    fn no_run_grows_past_the_limit_and_few_stay_far_below_it() {
        let (sizes, _, copies) = grow(3000, 1 << 20);
        assert!(sizes.iter().all(|&size| size <= 256 << 20), "{sizes:?}");
        assert!(sizes.len() <= 32 && copies <= 6, "{sizes:?}, {copies} copies");
        assert_eq!(choose_merge(&[255 << 20, 1 << 20], true), Some(0..2));
        assert_eq!(choose_merge(&[255 << 20, (1 << 20) + 1], true), None);
    }
}
