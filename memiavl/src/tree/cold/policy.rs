//! Decides when the pages for a block's changes are fetched. Asking for a page that is in the cache
//! costs more than the change, so that is done only for a tree that has had to wait for the disk.

use std::convert::Infallible;

use snapshot_format::log::Change;

use super::fetch::{Goal, Search, fetch};
use crate::{
    layer::{Layer, NodeRef, Nodes},
    memory::DiskReads,
    simulation::Threshold,
    tree::{Batch, Tree, edit::batch::Edit, read::search::locate},
    workers::Workers,
};

/// A larger batch has its pages fetched part by part, as it is applied.
const MAX_SMALL_BATCH: Threshold<usize> = Threshold::new("changes fetched with a block", 255, 6);
/// Fetching pays if at least one change in this many reads a page from the disk.
const CHANGES_PER_READ: u64 = 8;
/// This many changes of a large batch show whether the others would wait.
const SAMPLES: usize = 16;
/// Asking for a page takes the kernel about as long as a fast disk needs to read it.
const SEARCHES_PER_THREAD: usize = 600;

fn is_slow(pages: u64, changes: usize) -> bool {
    pages > 0 && pages.saturating_mul(CHANGES_PER_READ) >= changes as u64
}

fn goal(key: &[u8], is_removal: bool) -> Goal<'_> {
    if is_removal { Goal::Remove(key) } else { Goal::Set(key) }
}

fn is_small(batch: &Batch<'_>) -> bool {
    (1..=MAX_SMALL_BATCH.get()).contains(&batch.writes.len())
}

impl Tree {
    fn lowest_layer(&self) -> Option<&Layer> {
        self.layers.first().map(|layer| &**layer)
    }
}

/// Fetches for all small batches of a block together, if one of their trees is cold.
pub(crate) fn fetch_for_small_batches<'a>(
    batches: impl Iterator<Item = (&'a Tree, &'a Batch<'a>)> + Clone,
) {
    let small = batches.filter(|(_, batch)| is_small(batch));
    let lowest_layers = small.clone().filter_map(|(tree, _)| tree.lowest_layer());
    if !lowest_layers.clone().any(Layer::is_cold) {
        return;
    }
    let changes = small.clone().map(|(_, batch)| batch.writes.len()).sum();
    let pages = fetch(small.flat_map(|(tree, batch)| {
        batch.writes.iter().filter_map(|(_, Change { key, value })| {
            Some(Search::new(&tree.layers[..], tree.root?, goal(key, value.is_none())))
        })
    }));
    // One store may have a change or two, which tell nothing unless they have waited.
    if pages > 0 || changes as u64 >= CHANGES_PER_READ {
        lowest_layers.for_each(|layer| layer.set_cold(is_slow(pages, changes)));
    }
}

/// Marks the trees of small batches as cold if this thread has waited for them since `before`.
pub(crate) fn note_waits<'a>(
    before: DiskReads,
    batches: impl Iterator<Item = (&'a Tree, &'a Batch<'a>)> + Clone,
) {
    let (pages, small) = (before.pages_since(), batches.filter(|(_, batch)| is_small(batch)));
    if pages > 0 && is_slow(pages, small.clone().map(|(_, batch)| batch.writes.len()).sum()) {
        small.filter_map(|(tree, _)| tree.lowest_layer()).for_each(|layer| layer.set_cold(true));
    }
}

/// Whether the parts of a batch of this many changes are to be [fetched](fetch_for_part).
pub(crate) fn is_fetched_in_parts(changes: usize, nodes: &(impl Nodes + ?Sized)) -> bool {
    changes > MAX_SMALL_BATCH.get() && nodes.layer(0).is_some_and(|it| it.origin().is_some())
}

/// For a part of a large batch, whose keys all belong below `root`.
pub(crate) fn fetch_for_part(
    nodes: &(impl Nodes + Sync + ?Sized),
    root: NodeRef,
    edits: &[Edit<'_>],
    workers: Workers,
) {
    let Some(lowest) = nodes.layer(0).filter(|_| !edits.is_empty()) else { return };
    if !lowest.is_cold() {
        let (before, mut path) = (DiskReads::now(), Vec::new());
        for edit in edits.iter().step_by(edits.len().div_ceil(SAMPLES)) {
            let _ = locate(nodes, root, edit.key, &mut path);
        }
        if !is_slow(before.pages_since(), SAMPLES.min(edits.len())) {
            return;
        }
        lowest.set_cold(true);
    }
    let share = edits.len().div_ceil(edits.len().div_ceil(SEARCHES_PER_THREAD));
    let Ok(pages) = workers.try_map(edits.chunks(share).collect(), |edits| {
        let goals = edits.iter().map(|edit| goal(edit.key, edit.is_removal()));
        Ok::<_, Infallible>(fetch(goals.map(|goal| Search::new(nodes, root, goal))))
    });
    lowest.set_cold(is_slow(pages.into_iter().sum(), edits.len()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_read_for_eight_changes_is_slow() {
        let cases = [(0, 0), (1, 8), (1, 9), (100, 800), (100, 801)];
        let slow = cases.map(|(pages, changes)| is_slow(pages, changes));
        assert_eq!(slow, [false, true, false, true, false]);
    }
}
