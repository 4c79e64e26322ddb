//! Finds the database that a path means, and opens it to read.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use memiavl::{Db, IavlRules, MergedSnapshot, Options, Version, View};

use crate::{output::joined, progress};

const DATABASE_SUBPATHS: [&str; 4] =
    ["memiavl.db", "committer.db", "data/memiavl.db", "data/committer.db"];

const NODE_FILES: [&str; 4] =
    ["config/app.toml", "data/application.db", "application.db", "priv_validator_state.json"];

/// What else a directory can be, each told by a name within it.
const OTHER_KINDS: [(&str, &str); 3] = [
    (
        "manifests",
        "holds backups; `memiavl backups` and `restore` take it as file:///absolute/path",
    ),
    (
        "metadata.db",
        "holds state-sync snapshots; `memiavl restore` takes its HEIGHT/3 subdirectory",
    ),
    (
        "CURRENT",
        "is a LevelDB or RocksDB database; to migrate its state see `memiavl restore --help`",
    ),
];

/// `path`, or the one database within it if it is a node's home or data directory.
pub fn find(path: &Path) -> Result<Option<PathBuf>> {
    check_is_local(path)?;
    if Db::exists(path)? {
        return Ok(Some(path.to_owned()));
    }
    let mut found = Vec::new();
    for candidate in DATABASE_SUBPATHS.map(|within| path.join(within)) {
        if Db::exists(&candidate)? {
            found.push(candidate);
        }
    }
    if found.len() > 1 {
        bail!(
            "{} holds several databases ({}); name one",
            path.display(),
            joined(found.iter().map(|db| db.display()))
        );
    }
    if found.is_empty() && MergedSnapshot::is_at(path) {
        bail!(
            "{} is one snapshot, not a database; name the directory above it, or `memiavl restore` it",
            path.display()
        );
    }
    if found.is_empty() && is_node_directory(path) {
        bail!(
            "{} is a node's directory without a memiavl database; name its data/memiavl.db to start one, or to migrate its state see `memiavl restore --help`",
            path.display()
        );
    }
    if path.is_file() {
        bail!(
            "{} is a file, and a database is a directory; check the order of the arguments, or `memiavl restore` it if it is an archive",
            path.display()
        );
    }
    match OTHER_KINDS.iter().find(|(name, _)| found.is_empty() && path.join(name).exists()) {
        Some((_, what)) => bail!("{} {what}", path.display()),
        None => Ok(found.pop()),
    }
}

fn is_node_directory(path: &Path) -> bool {
    NODE_FILES.iter().any(|file| path.join(file).exists())
}

/// As the names of directories, these would make one where nobody looks.
fn check_is_local(path: &Path) -> Result<()> {
    if path == "-" {
        bail!("a database is a directory, not -; `memiavl export DB -` writes one to stdout");
    }
    if path.to_string_lossy().contains("://") {
        bail!(
            "{} is a URL, but a database directory is expected; see `memiavl backup DB URL`, `backups URL` and `restore URL DB`",
            path.display()
        );
    }
    Ok(())
}

/// Explains the usual mistakes in naming a database that is yet to be made.
pub fn check_new(path: &Path) -> Result<()> {
    check_is_local(path)?;
    if path.is_file() {
        bail!(
            "{} is a file; the new database comes last, as a missing or empty directory",
            path.display()
        );
    }
    if is_node_directory(path) {
        bail!(
            "{} is a node's directory; name the new database within it, data/memiavl.db",
            path.display()
        );
    }
    Ok(())
}

pub fn database(path: &Path) -> Result<PathBuf> {
    match find(path)? {
        Some(db) => Ok(db),
        None if !path.exists() => {
            bail!("{} does not exist; name a database or a node's home directory", path.display())
        }
        None => bail!(
            "there is no database in {}, nor in its {}",
            path.display(),
            joined(DATABASE_SUBPATHS)
        ),
    }
}

/// A database as `database` finds it, or one snapshot's directory.
pub fn database_or_snapshot(path: &Path) -> Result<PathBuf> {
    if MergedSnapshot::is_at(path) { Ok(path.to_owned()) } else { database(path) }
}

/// The flags of every command that reads.
#[derive(clap::Args)]
pub struct ReadFlags {
    /// Read this version [default: the latest]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(Version).range(1..))]
    pub version: Option<Version>,
    /// The chain's IAVL rules, for a Go MemIAVL directory that does not record them
    #[arg(long, value_name = "v0|v1")]
    pub iavl_rules: Option<IavlRules>,
}

impl ReadFlags {
    pub fn options(&self) -> Options {
        let mut options = progress::options();
        if let Some(version) = self.version {
            options = options.at_version(version);
        }
        if let Some(rules) = self.iavl_rules {
            options = options.iavl_rules(rules);
        }
        options.read_only(true).inherit_settings(true)
    }

    pub fn open(&self, path: &Path) -> Result<Db> {
        let db = Db::open(database(path)?, self.options())?;
        progress::clear();
        Ok(db)
    }

    /// Opens a database, or one snapshot's directory.
    pub fn open_database_or_snapshot(&self, path: &Path) -> Result<OpenedState> {
        if !MergedSnapshot::is_at(path) {
            let db = self.open(path)?;
            return Ok(OpenedState { view: db.view(), database: Some((database(path)?, db)) });
        }
        let view = MergedSnapshot::open(path)?.view();
        if let Some(version) = self.version.filter(|&version| version != view.version()) {
            bail!(
                "{} is the snapshot of version {}; for version {version}, name the database",
                path.display(),
                view.version()
            );
        }
        Ok(OpenedState { view, database: None })
    }

    pub fn view(&self, path: &Path) -> Result<View> {
        Ok(self.open_database_or_snapshot(path)?.view)
    }
}

pub struct OpenedState {
    pub view: View,
    /// `None` for a lone snapshot.
    pub database: Option<(PathBuf, Db)>,
}
