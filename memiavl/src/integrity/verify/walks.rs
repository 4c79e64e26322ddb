//! A thread mostly goes on with the subtree after its last one, so it takes its read-ahead along.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::{layer::ReadAhead, memory::CacheUse};

/// The others have come to subtrees that another thread has taken.
const MAX_WAITING: usize = 16;

pub(super) struct Walks {
    cache: CacheUse,
    /// Each with the index of the key that it would read next, the oldest first.
    waiting: Mutex<VecDeque<(u64, ReadAhead)>>,
}

impl Walks {
    pub(super) fn new(cache: CacheUse) -> Self {
        Self { cache, waiting: Mutex::default() }
    }

    pub(super) fn take(&self, first_key: u64) -> ReadAhead {
        let mut waiting = self.waiting.lock();
        let found = waiting.iter().position(|(next_key, _)| *next_key == first_key);
        found.and_then(|at| waiting.remove(at)).map_or(ReadAhead::new(self.cache), |(_, walk)| walk)
    }

    pub(super) fn put(&self, next_key: u64, walk: ReadAhead) {
        let mut waiting = self.waiting.lock();
        waiting.push_back((next_key, walk));
        if waiting.len() > MAX_WAITING {
            waiting.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn walk_is_found_at_its_next_key_until_sixteen_others_wait() {
        for (others, is_found) in [(15, true), (16, false)] {
            let walks = Walks::new(CacheUse::Keep);
            walks.put(7, ReadAhead::for_scan(true));
            (0..others).for_each(|nth| walks.put(100 + nth, ReadAhead::default()));
            assert!(!walks.take(6).is_backward());
            assert_eq!(walks.take(7).is_backward(), is_found);
        }
    }
}
