//! One pass over the stores that a block changes, and how it is spread over the cores.
//!
//! Stores with few changes go in groups. The keys of a group walk down their trees together, and
//! its nodes are hashed together: one path has no two cache misses or messages to overlap.

use std::cmp::Reverse;

use snapshot_format::Version;

use super::{ChainParams, open_store::OpenStore};
use crate::{
    Result,
    memory::DiskReads,
    simulation::{self, Threshold},
    task::cores,
    tree::{
        Batch, CHANGES_PER_PART, Draft, NODES_PER_CHANGE, fetch_for_small_batches, note_waits,
        warm_across_trees,
    },
};

/// A group is complete with this many changes.
const CHANGES_PER_GROUP: Threshold<usize> = Threshold::new("changes of a group", 32, 3);
/// In a block with at least these changes, the calling thread asks others to help it.
const HELPED_FROM: Threshold<usize> = Threshold::new("changes worth a helper", 16, 4);
/// In one with more than these, it is of no account how long the threads take to wake up.
const MAX_HELPED: Threshold<usize> = Threshold::new("changes of a helped block", 2048, 20);
/// Such a block hands its stores to a pool if those beside the busiest have this many changes.
const PARALLEL_CHANGES: Threshold<usize> = Threshold::new("changes beside the busiest", 128, 12);
/// This many bytes of values take as long as a change.
const BYTES_PER_CHANGE: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Until {
    Hashed,
    /// Each store's nodes also go to its arena, while they are in the cache.
    Sealed,
}

#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub chain: ChainParams,
    /// No node of the block is newer.
    pub latest: Version,
    pub until: Until,
}

struct Job<'a, 'b> {
    store: &'a mut OpenStore,
    batch: Batch<'b>,
    weight: usize,
}

/// Each group but the last has at least `changes` changes.
fn groups<'j, 'a, 'b>(
    mut jobs: &'j mut [Job<'a, 'b>],
    changes: usize,
) -> Vec<&'j mut [Job<'a, 'b>]> {
    let mut groups = Vec::new();
    while !jobs.is_empty() {
        let mut sum = 0;
        let last = jobs.iter().position(|job| {
            sum += job.weight;
            sum >= changes
        });
        let len = last.map_or(jobs.len(), |last| last + 1);
        groups.extend(jobs.split_off_mut(..len));
    }
    groups
}

impl Pass {
    /// In changes. Those that a read has applied already may still have to be hashed or moved.
    fn weight(self, store: &OpenStore, batch: Batch<'_>) -> usize {
        let nodes = store.draft.as_deref().map_or(0, |draft| match self.until {
            Until::Hashed => draft.unhashed_nodes(),
            Until::Sealed => draft.unhashed_nodes().max(draft.replaced_nodes()),
        });
        batch.writes.len() + batch.writes.bytes() / BYTES_PER_CHANGE + nodes / NODES_PER_CHANGE
    }

    /// After an error the stores are of no use.
    pub(super) fn run<'a, 'b>(
        mut self,
        stores: impl Iterator<Item = (&'a mut OpenStore, Batch<'b>)>,
    ) -> Result<()> {
        let changed = stores.filter(|(store, it)| store.draft.is_some() || !it.writes.is_empty());
        let mut jobs = Vec::with_capacity(CHANGES_PER_GROUP.get());
        jobs.extend(changed.map(|(store, batch)| Job {
            weight: self.weight(store, batch),
            store,
            batch,
        }));
        fetch_for_small_batches(jobs.iter().map(|job| (job.store.tree(), &job.batch)));
        let weights = jobs.iter().map(|job| job.weight);
        let (total, busiest) = (weights.clone().sum::<usize>(), weights.max().unwrap_or(0));
        if busiest >= CHANGES_PER_GROUP.get() {
            // With the largest first, the threads end at about the same time.
            jobs.sort_by_key(|job| Reverse(job.weight));
        }

        let workers = self.chain.engine.workers;
        // A store that would be split needs all cores for itself, unless the others keep them busy.
        let is_even = busiest <= CHANGES_PER_PART.get().max(total / cores());
        if workers.threads && is_even && (HELPED_FROM.get()..=MAX_HELPED.get()).contains(&total) {
            simulation::note("stores shared with helpers");
            self.chain.engine.workers.threads = false;
            let groups = groups(&mut jobs, CHANGES_PER_GROUP.get().min(total.div_ceil(2)));
            return workers.try_share(groups, |group| self.run_group(group));
        }
        let groups = groups(&mut jobs, CHANGES_PER_GROUP.get());
        if workers.threads && total - busiest >= PARALLEL_CHANGES.get() {
            simulation::note("stores hashed in parallel");
            return workers.try_map(groups, |group| self.run_group(group)).map(drop);
        }
        groups.into_iter().try_for_each(|group| self.run_group(group))
    }

    fn run_group(self, group: &mut [Job<'_, '_>]) -> Result<()> {
        let Self { chain, latest, until } = self;
        let before = DiskReads::now();
        warm_across_trees(group.iter().map(|job| (job.store.tree(), job.batch.writes)));
        group.iter_mut().try_for_each(|job| job.store.apply(job.batch, chain, latest))?;
        let drafts = group.iter_mut().filter_map(|job| job.store.draft.as_deref_mut());
        Draft::hash_together(drafts, chain.engine)?;
        group.iter_mut().try_for_each(|job| job.store.root_hash(chain).map(drop))?;
        note_waits(before, group.iter().map(|job| (job.store.tree(), &job.batch)));
        match until {
            Until::Hashed => Ok(()),
            Until::Sealed => group.iter_mut().try_for_each(|job| job.store.seal(chain)),
        }
    }
}
