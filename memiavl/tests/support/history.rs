//! The histories in `testdata`, with the hashes that Go computed.

use std::collections::BTreeMap;

use memiavl::{Db, Fork, Hash, Options, Store, Version, View};
use serde::Deserialize;

pub const ALL: [&str; 6] = ["basics", "chain", "late-genesis", "readd", "rename", "upgrades"];

#[derive(Deserialize)]
pub struct Block {
    pub version: Version,
    #[serde(default)]
    pub upgrades: Vec<Upgrade>,
    #[serde(default)]
    pub changes: BTreeMap<String, Vec<Change>>,
    pub roots: BTreeMap<String, Hash>,
    /// Sei's vector has only roots.
    #[serde(default = "unknown")]
    pub app_hash: Hash,
}

fn unknown() -> Hash {
    [0; 32].into()
}

#[derive(Deserialize)]
pub struct Upgrade {
    pub name: String,
    pub rename_from: Option<String>,
    #[serde(default)]
    pub delete: bool,
}

#[derive(Deserialize)]
pub struct Change {
    pub key: String,
    pub value: Option<String>,
}

pub struct History(pub Vec<Block>);

impl History {
    pub fn named(name: &str) -> Self {
        Self::read(&format!("histories/{name}.jsonl"))
    }

    pub fn read(file: &str) -> Self {
        let text = std::fs::read_to_string(super::testdata(file)).unwrap();
        let mut blocks: Vec<Block> =
            text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for block in blocks.iter_mut().filter(|block| block.app_hash == unknown()) {
            block.app_hash = super::naive::app_hash(&Vec::from_iter(&block.roots)).into();
        }
        Self(blocks)
    }

    pub fn options(&self) -> Options {
        super::manual().initial_version(self.0[0].version)
    }

    pub fn at(&self, version: Version) -> &Block {
        self.0.iter().find(|block| block.version == version).unwrap()
    }

    pub fn last(&self) -> &Block {
        self.0.last().unwrap()
    }

    /// Commits and checks the blocks that the database lacks, through `to`.
    pub fn grow(&self, db: &mut Db, to: Version) {
        let from = db.version();
        self.0
            .iter()
            .filter(|block| block.version > from && block.version <= to)
            .for_each(|block| block.commit(db));
    }
}

impl Block {
    pub fn commit(&self, db: &mut Db) {
        let mut fork = db.fork();
        for Upgrade { name, rename_from, delete } in &self.upgrades {
            match rename_from {
                Some(from) => fork.rename_store(from, name),
                None if *delete => fork.delete_store(name),
                None => fork.add_store(name),
            }
            .unwrap();
        }
        self.write(&mut fork);
        assert_eq!(fork.app_hash().unwrap(), self.app_hash, "before committing {}", self.version);
        db.commit(fork).unwrap();
        self.check(&db.view());
    }

    pub fn write(&self, fork: &mut Fork) {
        for (store, changes) in &self.changes {
            for Change { key, value } in changes {
                match value {
                    Some(value) => fork.set(
                        store,
                        const_hex::decode(key).unwrap(),
                        const_hex::decode(value).unwrap(),
                    ),
                    None => fork.remove(store, const_hex::decode(key).unwrap()),
                }
                .unwrap();
            }
        }
    }

    pub fn check(&self, view: &View) {
        assert_eq!((view.version(), view.app_hash()), (self.version, self.app_hash));
        self.check_roots(view.stores());
    }

    pub fn check_roots<'a>(&self, stores: impl Iterator<Item = Store<'a>>) {
        let roots: BTreeMap<_, _> =
            stores.map(|store| (store.name().to_owned(), store.root_hash())).collect();
        assert_eq!(roots, self.roots, "at version {}", self.version);
    }
}
