//! The versions of another database, of which only the trees are known.

use std::{collections::BTreeMap, path::Path};

use memiavl::{Db, Fork, Hash, Options, Result, StoreImport, Version, View};

use super::naive::{self, Tree, awkward_key};

#[derive(Clone, Default)]
pub struct Trees {
    pub version: Version,
    pub stores: BTreeMap<String, Tree>,
}

impl Trees {
    pub const FIRST: Version = 11;
    /// Adds a store whose nodes have version 1, as under iavl v0.
    pub const UPGRADE: Version = 14;

    /// Even versions write in any order, and odd ones in key order.
    pub fn all() -> Vec<Self> {
        let (mut rng, mut trees) = (fastrand::Rng::with_seed(5), Self::default());
        trees.stores.extend(["bank", "empty", "gov"].map(|name| (name.into(), Tree::default())));
        let all = (1..=40).map(|version| {
            trees.version = version;
            if version == Self::UPGRADE {
                trees.stores.insert("late".into(), Tree::default());
            }
            for (name, tree) in trees.stores.iter_mut().filter(|(name, _)| *name != "empty") {
                let mut keys = Vec::from_iter((0..9).map(|_| awkward_key(rng.u16(..90))));
                if version % 2 == 1 {
                    keys.sort();
                    keys.dedup();
                }
                let stamp = if version == Self::UPGRADE && name == "late" { 1 } else { version };
                for key in keys {
                    let value = vec![rng.u8(..); [0, 5, 40][rng.usize(..3)]];
                    tree.write(&key, (rng.u8(..4) > 0).then_some(&value), stamp);
                }
            }
            trees.clone()
        });
        all.skip(Self::FIRST as usize - 1).collect()
    }

    pub fn state(&self) -> (Version, Hash) {
        let roots = Vec::from_iter(self.stores.values().map(Tree::root_hash));
        (self.version, naive::app_hash(&Vec::from_iter(self.stores.keys().zip(&roots))).into())
    }

    pub fn add_to(&self, import: &StoreImport, name: &str) -> Result<()> {
        let tree = &self.stores[name];
        import.add_store(name, tree.root_hash(), &tree.nodes_after(&Tree::default())[..])
    }

    pub fn import(&self, dir: &Path, options: Options) -> Result<()> {
        self.complete(StoreImport::begin(dir, self.version, options)?)
    }

    pub fn import_after_gap(&self, dir: &Path) -> Result<()> {
        self.complete(StoreImport::begin_after_gap(
            dir,
            self.version,
            Options::default().threads(false),
        )?)
    }

    fn complete(&self, import: StoreImport) -> Result<()> {
        self.stores.keys().try_for_each(|name| self.add_to(&import, name))?;
        import.finish(self.state().1)
    }

    pub fn block_after(&self, old: &Self, db: &Db) -> Fork {
        let mut block = db.fork();
        for name in self.stores.keys().filter(|name| !old.stores.contains_key(*name)) {
            block.add_store(name).unwrap();
        }
        for (name, tree) in &self.stores {
            let nodes = tree.nodes_after(&old.stores.get(name).cloned().unwrap_or_default());
            block.set_nodes(name, &nodes, tree.root_hash()).unwrap();
        }
        block
    }

    pub fn check(&self, view: &View) {
        assert_eq!((view.version(), view.app_hash()), self.state());
        self.stores.iter().for_each(|(name, tree)| tree.assert_same(view.store(name).unwrap()));
    }
}
