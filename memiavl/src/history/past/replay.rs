//! Builds the tree of one store at an old version, from its own writes alone.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use snapshot_format::{Hash, Version, history::Span, log::Changes, settings::IavlRules};

use super::version::PastVersion;
use crate::{
    Error, Result,
    compaction::compact_now,
    error::InFile,
    history::Seeker,
    layer::Journal,
    limits::check_pair,
    simulation::{self, Threshold},
    spare_time::{SpareTime, check_cancelled},
    state::{ChainParams, OpenBlock, State},
    task::cores,
    tree::{Batch, Stamps, Tree},
    wal::{Frame, SegmentFile},
};

/// Each takes one core, and half of the cores stay free. With two, a long replay does not hold up
/// all the short ones.
fn max_running(cores: usize) -> usize {
    (cores / 2).clamp(1, 2)
}

/// A node is copied and hashed once for each window, whose writes are all in memory.
const WINDOW_BYTES: Threshold<usize> = Threshold::new("replayed bytes of a store", 32 << 20, 3000);

/// Fewer bytes are replayed sooner than another thread could begin.
const SPARE_TIME_FROM_BYTES: u64 = 64 << 10;

/// How long to wait for a replay of so many bytes on a core that is otherwise idle: about five
/// times as long as it takes there. `None` if the caller does it.
fn patience(bytes: u64) -> Option<Duration> {
    let window = bytes.min(WINDOW_BYTES.get() as u64);
    (bytes >= SPARE_TIME_FROM_BYTES)
        .then(|| Duration::from_millis(50) + Duration::from_nanos(50 * window))
}

/// A snapshot, and the hash of a store in it.
type Start = (Version, Hash);

pub(super) struct Replays {
    /// `None` for a replay of all stores.
    running: Mutex<Vec<Option<Start>>>,
    has_ended: Condvar,
    /// The most recently used last. A root hash means the same tree, whatever is rolled back.
    trees: Mutex<VecDeque<Arc<Tree>>>,
    pub spare_time: SpareTime,
    max_running: usize,
    max_trees: usize,
    max_bytes: u64,
}

#[must_use]
pub(super) struct Turn<'a>(&'a Replays, Option<Start>);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.running.lock().retain(|&start| start != self.1);
        self.0.has_ended.notify_all();
    }
}

impl Replays {
    pub(super) fn new(max_trees: usize, max_bytes: u64) -> Self {
        let (running, has_ended, trees, spare_time) = Default::default();
        let max_running = max_running(cores());
        Self { running, has_ended, trees, spare_time, max_running, max_trees, max_bytes }
    }

    /// Also waits for a replay from the same start, whose result may spare most of the work.
    pub(super) fn wait_for_turn(&self, start: Option<Start>) -> Turn<'_> {
        let mut running = self.running.lock();
        self.has_ended
            .wait_while(&mut running, |it| it.len() >= self.max_running || it.contains(&start));
        running.push(start);
        Turn(self, start)
    }

    fn find(&self, root: Hash) -> Option<Arc<Tree>> {
        let mut trees = self.trees.lock();
        let position = trees.iter().position(|tree| tree.root_hash == root)?;
        let tree = trees.remove(position)?;
        Some(trees.push_back_mut(tree).clone())
    }

    /// The new tree stays whatever its size: else each proof would replay it again.
    fn keep(&self, tree: Arc<Tree>) {
        let mut trees = self.trees.lock();
        trees.push_back(tree);
        let mut bytes = 0;
        let fitting = trees.iter().rev().enumerate().take_while(|&(count, tree)| {
            bytes += tree.memory_bytes;
            count < self.max_trees && (count == 0 || bytes <= self.max_bytes)
        });
        let excess = trees.len() - fitting.count();
        let evicted = Vec::from_iter(trees.drain(..excess));
        drop(trees);
        drop(evicted);
    }

    pub(super) fn clear(&self) {
        let all = std::mem::take(&mut *self.trees.lock());
        drop(all);
    }
}

/// What one block has done to the store.
struct Edit {
    version: Version,
    /// The version that its nodes take.
    stamp: Version,
    change_sets: Vec<Span>,
    root: Hash,
}

/// Oldest first.
fn edits(past: &PastVersion, store: u32) -> Result<Vec<Edit>> {
    let mut edits = Vec::new();
    for (run, number) in past.lineage(store)?.runs.into_iter().rev() {
        let (head, mut seeker) = (&run.head, Seeker::new(run.clone()));
        let is_added = head.stores[number as usize].origin.is_none();
        let versions = head.first..=head.last.min(past.version);
        for version in versions.filter(|&version| version > past.snapshot.version) {
            let own = seeker.block(version)?.stores.into_iter().find(|it| it.store == number);
            let is_new = is_added && version == head.first && head.rules == IavlRules::V0;
            edits.extend(own.map(|own| Edit {
                version,
                stamp: if is_new { 1 } else { version },
                change_sets: own.change_sets,
                root: own.root.hash,
            }));
        }
    }
    Ok(edits)
}

/// `root` is the hash that the tree must have.
pub(super) fn replay_store(past: &Arc<PastVersion>, store: u32, root: Hash) -> Result<Arc<Tree>> {
    let (replays, base) = (&past.sources.replays, past.base(store)?.into_owned());
    if let Some(tree) =
        (base.root_hash == root).then(|| base.clone()).or_else(|| replays.find(root))
    {
        return Ok(tree);
    }
    let _turn = replays.wait_for_turn(Some((past.snapshot.version, base.root_hash)));
    let edits: Arc<[Edit]> = edits(past, store)?.into();
    let cached =
        (1..=edits.len()).rev().find_map(|done| Some((done, replays.find(edits[done - 1].root)?)));
    simulation::note(match cached {
        Some(_) => "store replayed from a cached one",
        None => "store replayed from its snapshot",
    });
    let (was_done, mut tree) = cached.unwrap_or((0, base.clone()));
    let mut done = was_done;
    while done < edits.len() {
        let bytes = edits[done..].iter().flat_map(|edit| &edit.change_sets).map(|span| span.len);
        let patience = patience(bytes.fold(0, u64::saturating_add))
            .filter(|_| past.chain.engine.workers.threads);
        let (past, edits) = (past.clone(), edits.clone());
        let work = move || {
            let mut left = &edits[done..];
            Ok((apply_window(&past, tree.clone(), &mut left)?, edits.len() - left.len()))
        };
        (tree, done) = match patience {
            Some(patience) => replays.spare_time.run(patience, work)?,
            None => work()?,
        };
    }
    if tree.root_hash != root {
        let (version, found) = (past.version, tree.root_hash);
        return Err(Error::corrupt(
            past.sources.manager.dir(),
            format!(
                "replaying a store gives the root {found} at version {version}, where {root} was \
                 committed; `memiavl verify` shows which file is damaged"
            ),
        ));
    }
    if was_done < done {
        replays.keep(tree.clone());
    }
    Ok(tree)
}

/// Takes at least one edit off the front of `edits`.
fn apply_window(past: &PastVersion, tree: Arc<Tree>, edits: &mut &[Edit]) -> Result<Arc<Tree>> {
    let (mut journal, mut stamps, mut bytes) = (Journal::default(), Vec::new(), 0);
    let mut open: Option<(Arc<SegmentFile>, Frame)> = None;
    'window: while let Some((edit, later)) = edits.split_first() {
        let segment = past.segment(edit.version)?;
        open.take_if(|(known, _)| !Arc::ptr_eq(known, &segment));
        let (segment, frame) = open.get_or_insert((segment, Frame::default()));
        for &span in &edit.change_sets {
            let encoded = segment.read(span, frame)?;
            // A shape needs the tree of the block before it, so its block is applied alone.
            match Changes(&encoded).shape() {
                [] => {}
                _ if !stamps.is_empty() => break 'window,
                shape => journal = Journal::with_shape(shape),
            }
            for change in Changes(&encoded) {
                check_cancelled()?;
                let change = change.in_file(segment.path())?;
                check_pair(change.key, change.value.unwrap_or_default())?;
                journal.push(change);
                bytes += Batch::BYTES_PER_WRITE;
            }
            bytes += encoded.len();
        }
        stamps.push((journal.pending().len(), edit.stamp));
        *edits = later;
        if bytes > WINDOW_BYTES.get() || journal.is_from_nodes() {
            simulation::note("store replayed in several windows");
            break;
        }
    }
    let mut chain: ChainParams = past.chain;
    // The other cores are the commits'.
    chain.engine.workers.threads = false;
    let mut block = OpenBlock::after(&State::new(past.version, chain, vec![("".into(), tree)]));
    let batch = Batch { writes: journal.pending(), stamps: Stamps::ByBlock(&stamps) };
    block
        .hash_batches(&[batch])
        .map_err(|error| error.in_shape_from(past.sources.manager.dir()))?;
    let mut state = block.seal(Hash::EMPTY)?;
    compact_now(&mut state)?;
    state
        .stores
        .pop()
        .map(|(_, tree)| tree)
        .ok_or_else(|| Error::bug("a replay has lost its store"))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn at_most_two_replays_run_and_one_from_each_start() {
        for (cores, starts, most) in [(64, 8, 2), (4, 8, 2), (4, 1, 1), (3, 8, 1), (1, 8, 1)] {
            let (replays, running, seen) = (
                Replays { max_running: max_running(cores), ..Replays::new(0, 0) },
                AtomicUsize::new(0),
                AtomicUsize::new(0),
            );
            let held =
                Vec::from_iter((0..most).map(|at| replays.wait_for_turn(Some((at, Hash::EMPTY)))));
            std::thread::scope(|scope| {
                for thread in 0..8 {
                    let (replays, running, seen) = (&replays, &running, &seen);
                    scope.spawn(move || {
                        for _ in 0..200 {
                            let _turn = replays.wait_for_turn(Some((thread % starts, Hash::EMPTY)));
                            seen.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                            std::thread::yield_now();
                            running.fetch_sub(1, SeqCst);
                        }
                    });
                }
                (0..100).for_each(|_| std::thread::yield_now());
                assert_eq!(seen.load(SeqCst), 0);
                drop(held);
            });
            assert!((1..=most as usize).contains(&seen.load(SeqCst)));
        }
    }

    #[test]
    fn only_a_longer_replay_waits_for_spare_time_and_no_longer_than_for_one_window() {
        let millis = [(64 << 10) - 1, 64 << 10, 32 << 20, u64::MAX]
            .map(|it| patience(it).map(|it| it.as_millis()));
        assert_eq!(millis, [None, Some(53), Some(1727), Some(1727)]);
    }

    #[test]
    fn trees_stay_within_their_number_and_bytes_but_the_last_always_does() {
        let hash = |id| Hash::from([id; 32]);
        let kept = |sizes: &[u64]| {
            let replays = Replays::new(3, 100);
            for (id, &memory_bytes) in (0..).zip(sizes) {
                replays.keep(Arc::new(Tree { root_hash: hash(id), memory_bytes, ..Tree::empty() }));
            }
            Vec::from_iter((0..9).filter(|&id| replays.find(hash(id)).is_some()))
        };
        assert_eq!(kept(&[1, 1, 1, 1]), [1, 2, 3]);
        assert_eq!(kept(&[50, 50]), [0, 1]);
        assert_eq!(kept(&[50, 51]), [1]);
        assert_eq!(kept(&[1, 500]), [1]);
    }
}
