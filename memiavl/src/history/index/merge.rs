//! Joins runs, so that a read looks into few.

use std::{hint::select_unpredictable, sync::Arc};

use snapshot_format::{
    Version,
    history::RunHead,
    run::{Record, Records, RunEncoder},
};

use super::build::{BYTES_PER_BLOCK, PIECE_BYTES};
use crate::{Error, Result, directory::Versions, error::InFile, history::Run, tree::key_head};

/// The records of a run, in order.
pub(crate) struct RunReader<'a> {
    run: &'a Run,
    next_block: usize,
    records: Records<'a>,
    key: Vec<u8>,
    version: Version,
    payload: &'a [u8],
}

impl<'a> RunReader<'a> {
    pub(crate) fn new(run: &'a Run) -> Self {
        run.read_ahead();
        let (records, key, payload) = Default::default();
        Self { run, next_block: 0, records, key, version: 0, payload }
    }

    /// Returns whether there is another.
    #[inline(always)]
    pub(crate) fn advance(&mut self) -> Result<bool> {
        loop {
            match self.records.next(&mut self.key) {
                Ok(Some(record)) => {
                    (self.version, self.payload) = record;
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

/// Finds the reader with the first record. Each node holds the better of its two children.
struct Tournament<'a> {
    readers: Vec<RunReader<'a>>,
    /// The root is at 1, and the readers' own places are in the second half.
    nodes: Vec<Entrant>,
}

/// The first bytes of a reader's key, which decide most comparisons, and its number.
type Entrant = (u128, usize);

const ENDED: Entrant = (u128::MAX, usize::MAX);

impl<'a> Tournament<'a> {
    fn new(runs: &'a [Arc<Run>]) -> Result<Self> {
        let readers = runs.iter().map(|run| RunReader::new(run)).collect();
        let mut own = Self { readers, nodes: vec![ENDED; 2 * runs.len()] };
        (0..runs.len()).try_for_each(|number| own.advance(number)).map(|()| own)
    }

    #[inline]
    fn first(&self) -> Option<(usize, Record<'_>)> {
        let &(_, number) = self.nodes.get(1)?;
        Some((number, self.readers.get(number)?.record()))
    }

    #[inline(always)]
    fn advance(&mut self, number: usize) -> Result<()> {
        let reader = &mut self.readers[number];
        let mut best = if reader.advance()? { (long_head(&reader.key), number) } else { ENDED };
        let mut node = self.readers.len() + number;
        while node > 1 {
            self.nodes[node] = best;
            let other = self.nodes[node ^ 1];
            let is_better =
                if other.0 == best.0 { self.is_before(other.1, best.1) } else { other.0 < best.0 };
            best = select_unpredictable(is_better, other, best);
            node /= 2;
        }
        self.nodes[1] = best;
        Ok(())
    }

    fn is_before(&self, a: usize, b: usize) -> bool {
        let place = |number: usize| Some(self.readers.get(number)?.record().place());
        place(a).is_some_and(|a| place(b).is_none_or(|b| a < b))
    }
}

#[inline(always)]
fn long_head(key: &[u8]) -> u128 {
    u128::from(key_head(key)) << 64 | u128::from(key_head(key.get(8..).unwrap_or_default()))
}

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
    let mut readers = Tournament::new(runs)?;
    let mut encoder = RunEncoder::new(&head, BYTES_PER_BLOCK.get());
    let piece_bytes = PIECE_BYTES.get();
    while let Some((number, record)) = readers.first() {
        encoder.push(record);
        readers.advance(number)?;
        if encoder.ready() >= piece_bytes {
            encoder.drain(&mut *out)?;
        }
    }
    let versions = Versions { first: head.first, last: head.last };
    out(&encoder.finish(head).in_file(&runs[0].path)?).map(|()| versions)
}
