//! Random blocks, written to a fork and to the model alike.

use fastrand::Rng;
use memiavl::{Fork, IavlRules};

use crate::{
    model::{Keys, STORE_NAMES, Stores, check_reads},
    support::naive::Tree,
};

/// How the blocks of a stretch are written.
#[derive(Debug, Clone, Copy)]
pub enum Style {
    /// A write or two to the first store.
    Quiet,
    /// One large batch for each of some stores.
    Batches,
    /// Transactions that keep a savepoint each.
    Savepoints,
    /// Forks within forks, with reads and hashes anywhere.
    Nested,
}

pub struct BlockWriter<'a> {
    rng: &'a mut Rng,
    keys: Keys,
    rules: IavlRules,
    /// The stores that this block adds.
    added: Vec<&'static str>,
    /// Forks that are kept while their parents go on, with what they must still show.
    savepoints: Vec<(Fork, Stores)>,
    /// At least the bytes that the block can add to memory.
    bytes: u64,
}

impl<'a> BlockWriter<'a> {
    pub fn new(rng: &'a mut Rng, keys: Keys, rules: IavlRules) -> Self {
        Self { rng, keys, rules, added: Vec::new(), savepoints: Vec::new(), bytes: 0 }
    }

    /// Returns the most bytes that the block can take, and some savepoints to keep past its commit.
    pub fn write(
        mut self,
        style: Style,
        fork: &mut Fork,
        stores: &mut Stores,
    ) -> (u64, Vec<(Fork, Stores)>) {
        while stores.0.is_empty() || self.rng.u16(..120) == 0 {
            self.upgrade(fork, stores);
        }
        for name in self.added.clone() {
            if self.rng.u8(..4) > 0 {
                self.load_sorted(fork, stores, name);
            }
        }
        match style {
            Style::Quiet | Style::Batches if self.added.is_empty() && self.rng.u8(..20) == 0 => {
                self.write_as_nodes(fork, stores);
            }
            Style::Quiet => {
                let first = *stores.0.keys().next().unwrap();
                (0..self.rng.usize(1..3)).for_each(|_| self.write_one(fork, stores, first));
            }
            Style::Batches => (0..self.rng.usize(..3)).for_each(|_| self.write_batch(fork, stores)),
            Style::Savepoints => {
                let name = self.any_store(stores);
                for _ in 0..[2, 6, 24][self.rng.usize(..3)] {
                    self.savepoints.push((fork.fork().unwrap(), stores.clone()));
                    self.write_one(fork, stores, name);
                    check_reads(fork.store(name).unwrap(), &stores.0[name], self.keys, self.rng);
                }
            }
            Style::Nested if self.rng.u8(..8) == 0 => {
                let (name, depth) = (self.any_store(stores), self.rng.usize(3..20));
                self.write_chain(fork, stores, name, depth);
            }
            Style::Nested => self.write_nested(fork, stores, 3),
        }
        self.rng.shuffle(&mut self.savepoints);
        self.savepoints.truncate(2);
        for (mut savepoint, mut stores) in std::mem::take(&mut self.savepoints) {
            let name = self.any_store(&stores);
            self.write_one(&mut savepoint, &mut stores, name);
            stores.check_fork(&mut savepoint, self.keys, self.rng);
            self.savepoints.push((savepoint, stores));
        }
        (self.bytes, self.savepoints)
    }

    fn any_store(&mut self, stores: &Stores) -> &'static str {
        self.rng.choice(stores.0.keys()).unwrap()
    }

    /// Renames, deletes or adds a store, sometimes in a fork that is merged.
    fn upgrade(&mut self, block: &mut Fork, stores: &mut Stores) {
        let mut child = self.rng.bool().then(|| block.fork().unwrap());
        let fork = child.as_mut().unwrap_or(block);
        let [from, to] = [(); 2].map(|()| self.rng.choice(STORE_NAMES).unwrap());
        let was_added = self.added.contains(&from);
        match (stores.0.contains_key(from), stores.0.contains_key(to)) {
            (true, false) if self.rng.bool() => {
                fork.rename_store(from, to).unwrap();
                let tree = stores.0.remove(from).unwrap();
                stores.0.insert(to, tree);
                self.added.retain(|&name| name != from);
                self.added.extend(was_added.then_some(to));
            }
            (_, false) => {
                fork.add_store(to).unwrap();
                stores.0.insert(to, Tree::default());
                self.added.push(to);
            }
            (_, true) => {
                fork.delete_store(to).unwrap();
                stores.0.remove(to);
                self.added.retain(|&name| name != to);
            }
        }
        if let Some(child) = child {
            block.merge(child).unwrap();
        }
    }

    fn write_key(
        &mut self,
        fork: &mut Fork,
        stores: &mut Stores,
        name: &str,
        key: &[u8],
        remove: bool,
    ) {
        let is_stamped_1 = self.rules == IavlRules::V0 && self.added.contains(&name);
        let stamp = if is_stamped_1 { 1 } else { fork.version().unwrap() };
        let len = if self.rng.u8(..50) == 0 { 900 } else { self.rng.usize(..30) };
        let value = (!remove).then(|| vec![self.rng.u8(..); len]);
        stores.0.get_mut(name).unwrap().write(key, value.as_deref(), stamp);
        // A leaf, and a path of branches with their rotations.
        self.bytes += (key.len() + len) as u64 + 64 * 32;
        match value {
            Some(value) => fork.set(name, key, value).unwrap(),
            None => fork.remove(name, key).unwrap(),
        }
    }

    fn write_one(&mut self, fork: &mut Fork, stores: &mut Stores, name: &str) {
        let (key, remove) = (self.keys.any(self.rng), self.rng.u8(..5) == 0);
        self.write_key(fork, stores, name, &key, remove);
    }

    fn load_sorted(&mut self, fork: &mut Fork, stores: &mut Stores, name: &str) {
        let mut keys: Vec<_> =
            (0..self.rng.u16(..self.keys.0)).map(|_| self.keys.any(self.rng)).collect();
        keys.sort();
        keys.dedup();
        keys.iter().for_each(|key| self.write_key(fork, stores, name, key, false));
    }

    fn write_batch(&mut self, fork: &mut Fork, stores: &mut Stores) {
        let name = self.any_store(stores);
        if self.rng.u8(..100) == 0 {
            for key in stores.0[name].keys() {
                self.write_key(fork, stores, name, &key, true);
            }
            assert!(fork.store(name).unwrap().is_empty());
            return self.load_sorted(fork, stores, name);
        }
        // Neighbouring keys make the branches above a split rotate.
        let (start, are_neighbours) = (self.rng.u16(..self.keys.0), self.rng.u8(..3) == 0);
        let (count, removals) = (self.rng.u16(4..24), [0, 3, 10][self.rng.usize(..3)]);
        let mut keys: Vec<_> = (start..start + count)
            .map(
                |number| {
                    if are_neighbours { self.keys.nth(number) } else { self.keys.any(self.rng) }
                },
            )
            .collect();
        if self.rng.bool() {
            keys.sort();
        }
        for key in keys {
            let remove = self.rng.u8(..12) < removals;
            self.write_key(fork, stores, name, &key, remove);
        }
    }

    /// Writes to the model alone, and gives the fork the tree that results.
    fn write_as_nodes(&mut self, fork: &mut Fork, stores: &mut Stores) {
        let (name, version) = (self.any_store(stores), fork.version().unwrap());
        let tree = stores.0.get_mut(name).unwrap();
        let old = tree.clone();
        for _ in 0..self.rng.usize(..12) {
            let (key, len) = (self.keys.any(self.rng), [0, 20, 20, 900][self.rng.usize(..4)]);
            let value = vec![self.rng.u8(..); len];
            tree.write(&key, (self.rng.u8(..4) > 0).then_some(&value), version);
            // Without a net change, this still renews the path.
            if self.rng.u8(..4) == 0 {
                tree.write(&key, None, version);
            }
            self.bytes += (key.len() + len) as u64 + 2 * 64 * 32;
        }
        fork.set_nodes(name, &tree.nodes_after(&old), tree.root_hash()).unwrap();
    }

    fn write_nested(&mut self, fork: &mut Fork, stores: &mut Stores, levels: usize) {
        for _ in 0..self.rng.usize(..5) {
            let name = self.any_store(stores);
            match self.rng.u8(..12) {
                0 => stores.check_fork(fork, self.keys, self.rng),
                1 => assert_eq!(fork.root_hash(name).unwrap(), stores.0[name].root_hash()),
                2 => check_reads(fork.store(name).unwrap(), &stores.0[name], self.keys, self.rng),
                3 => self.savepoints.push((fork.fork().unwrap(), stores.clone())),
                4 => self.write_batch(fork, stores),
                5..9 if levels > 0 => self.in_child(fork, stores, |writer, child, stores| {
                    writer.write_nested(child, stores, levels - 1);
                }),
                _ => self.write_one(fork, stores, name),
            }
        }
    }

    /// Each of `depth` forks, one within the other, writes to one store.
    fn write_chain(
        &mut self,
        fork: &mut Fork,
        stores: &mut Stores,
        name: &'static str,
        depth: usize,
    ) {
        self.write_one(fork, stores, name);
        if depth > 0 {
            self.in_child(fork, stores, |writer, child, stores| {
                writer.write_chain(child, stores, name, depth - 1);
            });
            // A second child finds out what the first one has compacted.
            if self.rng.u8(..4) == 0 {
                self.in_child(fork, stores, |writer, child, stores| {
                    writer.write_one(child, stores, name);
                });
            }
        }
    }

    fn in_child(
        &mut self,
        parent: &mut Fork,
        stores: &mut Stores,
        write: impl FnOnce(&mut Self, &mut Fork, &mut Stores),
    ) {
        let (mut child, mut tried) = (parent.fork().unwrap(), stores.clone());
        write(self, &mut child, &mut tried);
        if self.rng.bool() {
            tried.check_fork(&mut child, self.keys, self.rng);
        }
        if self.rng.u8(..4) > 0 {
            parent.merge(child).unwrap();
            *stores = tried;
        }
    }
}
