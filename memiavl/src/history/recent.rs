//! Files that have been opened, so that readers share their maps.

use std::{
    collections::{HashMap, VecDeque},
    hash::Hash,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

use crate::simulation::{self, Threshold};

/// Finds whatever anyone still holds, and itself holds the files that were opened last.
pub(super) struct Recent<K, V> {
    /// Unmapping can take long, so nothing is dropped under this lock.
    inner: Mutex<Inner<K, V>>,
    held: Threshold<usize>,
}

struct Inner<K, V> {
    known: HashMap<K, Weak<V>>,
    /// The newest last.
    held: VecDeque<Arc<V>>,
}

impl<K, V> Default for Inner<K, V> {
    fn default() -> Self {
        Self { known: HashMap::new(), held: VecDeque::new() }
    }
}

impl<K: Eq + Hash, V> Recent<K, V> {
    pub(super) fn new(held: Threshold<usize>) -> Self {
        Self { inner: Mutex::default(), held }
    }

    pub(super) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.inner.lock().known.get(key)?.upgrade()
    }

    /// For a file that another holds.
    pub(super) fn learn(&self, key: K, file: &Arc<V>) {
        let known = &mut self.inner.lock().known;
        // Sweeping only when full keeps the cost constant.
        if known.len() == known.capacity() {
            known.retain(|_, file| file.strong_count() > 0);
            known.reserve(known.len());
        }
        known.insert(key, Arc::downgrade(file));
    }

    pub(super) fn insert(&self, key: K, file: Arc<V>) -> Arc<V> {
        self.learn(key, &file);
        let mut inner = self.inner.lock();
        inner.held.push_back(file.clone());
        let is_full = inner.held.len() > self.held.get();
        let oldest = inner.held.pop_front_if(|_| is_full);
        drop(inner);
        if oldest.is_some() {
            simulation::note("file of the history closed for a newer one");
        }
        file
    }

    pub(super) fn remove(&self, key: &K) {
        let mut inner = self.inner.lock();
        let Some(file) = inner.known.remove(key).and_then(|file| file.upgrade()) else { return };
        inner.held.retain(|held| !Arc::ptr_eq(held, &file));
        drop(inner);
    }

    pub(super) fn clear(&self) {
        let all = std::mem::take(&mut *self.inner.lock());
        drop(all);
    }
}
