//! What replays have made and stays in memory, within limits on its number, bytes and file maps.

use std::{collections::HashMap, mem::discriminant, sync::Arc};

use parking_lot::Mutex;
use snapshot_format::{Hash, Version};

use crate::{
    directory::RollbackCount,
    simulation::{self, Threshold},
    state::Published,
    tree::Tree,
};

/// An eighth of what Linux allows a process by default.
const MAX_FILE_MAPS: Threshold<usize> = Threshold::new("maps of old versions", 8192, 20);

#[derive(Clone)]
pub(super) struct WholeVersion {
    pub published: Arc<Published>,
    /// The snapshot whose files it maps.
    pub snapshot: Version,
    pub rollbacks: RollbackCount,
}

#[derive(Clone)]
pub(super) enum Cached {
    Version(WholeVersion),
    Store(Arc<Tree>),
}

impl Cached {
    pub(super) fn trees(&self) -> impl Iterator<Item = &Arc<Tree>> {
        let (state, tree) = match self {
            Self::Version(whole) => (whole.published.loaded(), None),
            Self::Store(tree) => (None, Some(tree)),
        };
        state.into_iter().flat_map(|state| state.trees()).chain(tree)
    }

    fn version(&self, rollbacks: RollbackCount) -> Option<&WholeVersion> {
        match self {
            Self::Version(whole) if whole.rollbacks == rollbacks => Some(whole),
            _ => None,
        }
    }
}

pub(super) struct ReplayCache {
    /// The most recently used last. Unmapping can take long, so nothing is dropped under this lock.
    entries: Mutex<Vec<Cached>>,
    max_entries: usize,
    max_bytes: u64,
}

impl ReplayCache {
    pub(super) fn new(max_entries: usize, max_bytes: u64) -> Self {
        Self { entries: Mutex::default(), max_entries, max_bytes }
    }

    pub(super) fn versions(&self, rollbacks: RollbackCount) -> Vec<WholeVersion> {
        self.entries.lock().iter().filter_map(|it| it.version(rollbacks)).cloned().collect()
    }

    /// The entry with the highest `rank`, if any has one. It counts as used.
    fn best<R: Ord>(&self, rank: impl Fn(&Cached) -> Option<R>) -> Option<Cached> {
        let mut entries = self.entries.lock();
        let (_, position) =
            (0..entries.len()).filter_map(|at| Some((rank(&entries[at])?, at))).max()?;
        let found = entries.remove(position);
        Some(entries.push_mut(found).clone())
    }

    /// The newest version that is not past `version`.
    pub(super) fn nearest(
        &self,
        rollbacks: RollbackCount,
        version: Version,
    ) -> Option<WholeVersion> {
        let rank = |it: &Cached| Some(it.version(rollbacks)?.published.version);
        self.best(|it| rank(it).filter(|&own| own <= version))?.version(rollbacks).cloned()
    }

    /// A root hash means the same tree, whatever is rolled back.
    pub(super) fn tree(&self, root: Hash) -> Option<Arc<Tree>> {
        let find = |it: &Cached| it.trees().find(|tree| tree.root_hash == root).cloned();
        find(&self.best(|it| find(it).map(drop))?)
    }

    /// Each kind has the limits to itself. The new entry stays whatever its size: else each query
    /// of it would replay it again.
    pub(super) fn insert(&self, entry: Cached) {
        let (kind, mut entries) = (discriminant(&entry), self.entries.lock());
        entries.push(entry);
        let alike = Vec::from_iter(entries.iter().filter(|it| discriminant(*it) == kind));
        let excess = alike.len() - self.how_many_fit(&alike);
        let evicted = entries.extract_if(.., |it| discriminant(it) == kind).take(excess);
        let evicted = Vec::from_iter(evicted);
        drop(entries);
        drop(evicted);
    }

    /// Counts from the most recently used, and each layer that entries share once.
    fn how_many_fit(&self, entries: &[&Cached]) -> usize {
        let (mut seen, mut bytes, mut maps) = (HashMap::new(), 0, 0);
        for (count, cached) in entries.iter().rev().take(self.max_entries).enumerate() {
            for layer in cached.trees().flat_map(|tree| &tree.layers) {
                let counted = seen.entry(layer.memory_id()).or_insert_with(|| {
                    maps += layer.file_maps();
                    0
                });
                // The largest version of an arena covers the others.
                let in_memory = if layer.origin().is_none() { layer.bytes() } else { 0 };
                bytes += in_memory.saturating_sub(*counted);
                *counted = in_memory.max(*counted);
            }
            if count > 0 && (bytes > self.max_bytes || maps > MAX_FILE_MAPS.get()) {
                simulation::note(match bytes > self.max_bytes {
                    true => "old version evicted for its bytes",
                    false => "old version evicted for its maps",
                });
                return count;
            }
        }
        entries.len().min(self.max_entries)
    }

    pub(super) fn retain(&self, keep: impl Fn(&Cached) -> bool) {
        let evicted = Vec::from_iter(self.entries.lock().extract_if(.., |it| !keep(it)));
        if evicted.iter().any(|it| matches!(it, Cached::Version(_))) {
            simulation::note("old version evicted with its files");
        }
    }
}

#[cfg(test)]
mod tests {
    use snapshot_format::log::Change;

    use super::*;
    use crate::{
        layer::Journal,
        tree::{Batch, Draft, Engine, Stamps},
    };

    fn tree_of(keys: u16) -> Tree {
        let (mut journal, mut draft) = (Journal::default(), Draft::new(Tree::empty()).unwrap());
        (0..keys)
            .for_each(|key| journal.push(Change { key: &key.to_be_bytes(), value: Some(b"") }));
        let batch = Batch { writes: journal.pending(), stamps: Stamps::Same(1) };
        draft.apply(batch, Engine::default()).unwrap();
        draft.seal(Engine::default()).unwrap()
    }

    #[test]
    fn trees_stay_within_their_number_and_bytes_but_the_last_always_does() {
        let hash = |id| Hash::from([id; 32]);
        let kept = |sizes: &[u16]| {
            let cache = ReplayCache::new(3, 2 * tree_of(50).bytes_from(0));
            for (id, &keys) in (0..).zip(sizes) {
                cache
                    .insert(Cached::Store(Arc::new(Tree { root_hash: hash(id), ..tree_of(keys) })));
            }
            Vec::from_iter((0..9).filter(|&id| cache.tree(hash(id)).is_some()))
        };
        assert_eq!(kept(&[1, 1, 1, 1]), [1, 2, 3]);
        assert_eq!(kept(&[50, 50]), [0, 1]);
        assert_eq!(kept(&[50, 51]), [1]);
        assert_eq!(kept(&[1, 500]), [1]);
    }
}
