//! What is read beside the commits: old versions, held views and a read-only handle.

use memiavl::{Db, Version, View};

use super::Node;
use crate::{
    blocks::BlockWriter,
    model::{STORE_NAMES, Stores},
    support::{read_only, snapshot_versions},
};

impl Node<'_> {
    pub(super) fn read_elsewhere(&mut self) {
        if self.one_in(8) {
            let (earliest, latest) = (self.db().earliest_version().unwrap(), self.version());
            assert!(self.archived_from.is_none_or(|from| earliest <= from), "history is lost");
            let version = self.rng.u32(earliest..=latest);
            // The newest are the likeliest to be still waiting for the index.
            let version =
                if self.one_in(4) { version.max(latest.saturating_sub(8)) } else { version };
            let mut follower = self.follower.as_mut().filter(|_| self.rng.u8(..4) == 0);
            follower.iter_mut().for_each(|follower| _ = follower.catch_up().unwrap());
            let may_hold = !self.damages_index && (follower.is_none() || !self.wants_archive);
            // The writer may have it only in memory.
            let view = match follower.filter(|it| it.earliest_version().unwrap() <= version) {
                Some(follower) => follower.view_at(version),
                None => self.db().view_at(version),
            };
            let view = view.unwrap();
            assert_eq!(view.version(), version);
            match self.rng.u8(..8) {
                // Unread, it has opened few of its files.
                0 | 1 if may_hold => self.held_views.push((view, self.versions[&version].clone())),
                2 => self.write_to_old_version(&view),
                3 => self.check_history(version),
                _ => self.check(&view),
            }
        }
        if self.held_views.len() > 3 {
            let (view, stores) = self.held_views.swap_remove(self.rng.usize(..4));
            stores.check_view(&view, self.keys, &mut self.rng);
        }
        if self.held_forks.len() > 3 {
            let (mut fork, stores) = self.held_forks.swap_remove(self.rng.usize(..4));
            stores.check_fork(&mut fork, self.keys, &mut self.rng);
        }
        if self.one_in(25) {
            let open = || Db::open(&self.dir, read_only()).unwrap();
            let mut follower = self.follower.take().unwrap_or_else(open);
            assert_eq!(follower.catch_up().unwrap(), self.version());
            self.check(&follower.view());
            self.follower = Some(follower);
        }
    }

    /// The changes of a key must lead to its value at each version.
    fn check_history(&mut self, last: Version) {
        // The writer may have earlier versions in memory.
        let on_disk = Db::open(&self.dir, read_only().defer_replay(true)).unwrap();
        let (earliest, first) = (on_disk.earliest_version().unwrap(), self.first_version);
        // It no longer uses the snapshots that it has begun to prune.
        let kept = snapshot_versions(self.db()).into_iter().map(|version| version.max(first));
        let earliest = kept.filter(|&version| version >= earliest).min().unwrap();
        let last = last.max(earliest);
        let (store, key) = (STORE_NAMES[self.rng.usize(..4)], self.keys.any(&mut self.rng));
        let first = earliest.max(last.saturating_sub(60));
        let changes = self.db().reader().history(store, &key, first..=last).unwrap();
        let mut changes = changes.map(Result::unwrap).peekable();
        let value_in = |stores: &Stores| Some(stores.0.get(store)?.get(&key)?.to_vec());
        let before = self.versions.get(&(first - 1)).filter(|_| first > earliest);
        let mut value = before.and_then(value_in);
        for (&version, stores) in self.versions.range(first..=last) {
            if let Some(change) = changes.next_if(|change| change.version == version) {
                assert!(change.value.is_some() || value.is_some(), "an absent key was removed");
                value = change.value;
            }
            assert_eq!(value, value_in(stores), "wrong history at version {version}");
        }
        assert_eq!(changes.next(), None);
    }

    /// As a node simulates a transaction at an old height.
    pub(super) fn write_to_old_version(&mut self, view: &View) {
        let (mut fork, mut stores) = (view.fork(), self.versions[&view.version()].clone());
        let style = self.mood.style(&mut self.rng);
        BlockWriter::new(&mut self.rng, self.keys, self.rules).write(style, &mut fork, &mut stores);
        stores.check_fork(&mut fork, self.keys, &mut self.rng);
    }
}
