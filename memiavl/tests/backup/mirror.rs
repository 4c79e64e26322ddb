//! A node whose backups a web server serves, and copies of it to pull into.

use std::{fs, path::Path};

use memiavl::{
    BackupOptions, BackupStore, Db, Options, Published, Publisher, PullOptions, PullReport, Result,
    Version,
};
use tempfile::TempDir;

use crate::{
    support::{Node, Vault},
    web_server::WebServer,
};

pub struct Mirror {
    pub node: Node,
    pub vault: Vault,
    pub server: WebServer,
    pub web: BackupStore,
}

impl Mirror {
    pub fn of(node: Node) -> Self {
        let vault = Vault::new();
        let server = WebServer::serving(vault.dir.path());
        Self { node, vault, web: server.store(), server }
    }

    pub fn back_up(&self) {
        self.node.back_up(&self.vault.store);
    }

    /// Leaves only the newest snapshot, and the log after it.
    pub fn back_up_without_history(&self) {
        fs::remove_dir_all(&self.vault.dir).unwrap();
        let newest_only = BackupOptions::default().newest_only(true);
        self.vault.store.backup(&self.node.dir, newest_only, Options::default()).unwrap();
    }

    pub fn pull(&self, db: impl AsRef<Path>) -> Result<PullReport> {
        self.web.pull(db, PullOptions::default(), Options::default())
    }
}

impl Node {
    /// A database with one full snapshot of its own, at the node's version.
    pub fn restored(&self) -> TempDir {
        let copy = tempfile::tempdir().unwrap();
        memiavl::restore(&self.dir, &copy, None, Options::default()).unwrap();
        copy
    }

    /// One block that writes the same key as every such block.
    pub fn pay(&mut self, balance: &str) -> &mut Self {
        let mut block = self.db.fork();
        block.set("bank", "alice", balance).unwrap();
        let commit = self.db.commit(block).unwrap();
        self.hashes.insert(commit.version, commit.app_hash);
        self
    }

    pub fn publisher(&self, store: &BackupStore) -> Publisher {
        store.publisher(&self.dir, BackupOptions::default(), Options::default()).unwrap()
    }

    /// Returns once the latest block is published.
    pub fn publish(&self, publisher: &mut Publisher) -> Published {
        let mut published = std::iter::repeat_with(|| publisher.publish_next().unwrap());
        published
            .find(|it| (it.version, it.app_hash) == (self.db.version(), Some(self.db.app_hash())))
            .unwrap()
    }

    /// Checks that `copy` has just these versions of the node, and nothing left over.
    #[track_caller]
    pub fn assert_has(&self, copy: impl AsRef<Path>, earliest: Version, latest: Version) {
        let report = memiavl::verify(&copy, Options::default()).unwrap();
        assert_eq!(report.problems, []);
        // A backup has no search indexes.
        assert!(
            report.warnings.iter().all(|it| it.contains("/index is missing")),
            "{:?}",
            report.warnings
        );
        let db = Db::open(&copy, Options::default().read_only(true)).unwrap();
        assert_eq!((db.earliest_version().unwrap(), db.version()), (earliest, latest));
        for version in earliest..=latest {
            assert_eq!(db.view_at(version).unwrap().app_hash(), self.hashes[&version]);
        }
        let names = crate::support::names(copy.as_ref());
        assert!(names.iter().all(|name| !name.ends_with("-tmp")), "{names:?}");
    }
}
