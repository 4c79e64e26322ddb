//! Finds the database that a path means, and opens it to read.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use anyhow::{Result, bail};
use memiavl::{Db, Error, IavlRules, MergedSnapshot, Options, Version, View};

use crate::{home, output::joined, progress};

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
        "is a LevelDB or RocksDB database; to migrate its state use `memiavl-import`, or see `memiavl restore --help`",
    ),
];

/// `path`, or the one database within it if it is a node's home or data directory.
pub fn find(path: &Path) -> Result<Option<PathBuf>> {
    Ok(search(path)?.inspect(|db| warn_of_missing_state(db)))
}

/// Once, however often a command looks for the database.
fn warn_of_missing_state(path: &Path) {
    static WARNED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let mut warned = WARNED.lock().unwrap_or_else(PoisonError::into_inner);
    let unfinished = Db::is_importing(path).then(|| {
        format!(
            "the import of the history into {} has not finished, so it lacks the latest heights; run the same import again, or start the node if that began it",
            path.display()
        )
    });
    let warnings = home::flatkv_warning(path).into_iter().chain(unfinished);
    warnings.filter(|it| warned.insert(it.clone())).for_each(|it| tracing::warn!("{it}"));
}

fn databases_within(path: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for candidate in home::database_places(path) {
        if Db::exists(&candidate)? {
            found.push(candidate);
        }
    }
    // It was restored there before the directory above became a home.
    if found.is_empty() && Db::exists(path.join("data"))? {
        found.push(path.join("data"));
    }
    Ok(found)
}

fn search(path: &Path) -> Result<Option<PathBuf>> {
    check_is_local(path)?;
    if home::is_flatkv(path) {
        bail!("{} is Sei's FlatKV store, which memiavl cannot read", path.display());
    }
    if Db::exists(path)? {
        return Ok(Some(path.to_owned()));
    }
    let mut found = databases_within(path)?;
    if found.len() > 1 {
        bail!(
            "{} holds several databases ({}); name one",
            path.display(),
            joined(found.iter().map(|db| db.display()))
        );
    }
    if found.is_empty() {
        [path.to_owned()]
            .into_iter()
            .chain(home::database_places(path))
            .try_for_each(refuse_unfinished)?;
    }
    if found.is_empty() && MergedSnapshot::is_at(path) {
        bail!(
            "{} is one snapshot, not a database; name the directory above it, or `memiavl restore` it",
            path.display()
        );
    }
    if let Some(data) = home::data_directory(path).filter(|_| found.is_empty()) {
        if let Some(flatkv) = home::flatkv_in(&data) {
            bail!(
                "{} has no memiavl database; its state is in Sei's FlatKV store, {}, which memiavl cannot read",
                path.display(),
                flatkv.display()
            );
        }
        bail!(
            "{} is a node's directory without a memiavl database; name its data/memiavl.db to start one, or to migrate its state use `memiavl-import`, or see `memiavl restore --help`",
            path.display()
        );
    }
    if path.is_file() {
        bail!(
            "{} is a file, and a database is a directory; check the order of the arguments, or `memiavl restore` it if it is a tarball or a dump",
            path.display()
        );
    }
    match OTHER_KINDS.iter().find(|(name, _)| found.is_empty() && path.join(name).exists()) {
        Some((_, what)) => bail!("{} {what}", path.display()),
        None => Ok(found.pop()),
    }
}

/// Where there is no database, opening tells whether a restore or an import has begun one.
fn refuse_unfinished(dir: PathBuf) -> Result<()> {
    match Db::open(dir, Options::default().read_only(true)) {
        Err(Error::InvalidOptions { detail, .. }) => bail!(detail),
        _ => Ok(()),
    }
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

/// Where a new database goes: `path`, or if that is a node's home or data directory, the place
/// in it where the node looks.
pub fn new_database(path: &Path) -> Result<PathBuf> {
    check_is_local(path)?;
    if path.is_file() {
        bail!(
            "{} is a file; the new database comes last, as a missing or empty directory",
            path.display()
        );
    }
    let Some(data) = home::data_directory(path) else { return Ok(path.to_owned()) };
    let found = databases_within(&data)?;
    let found = if Db::exists(&data)? { vec![data.clone()] } else { found };
    if !found.is_empty() {
        bail!(
            "{} already holds a database ({}); move that away, or name a new directory",
            path.display(),
            joined(found.iter().map(|db| db.display()))
        );
    }
    Ok(home::new_database(&data))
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
            joined(home::database_places(Path::new("")).iter().map(|place| place.display()))
        ),
    }
}

/// A database as `database` finds it, or one snapshot's directory.
pub fn database_or_snapshot(path: &Path) -> Result<PathBuf> {
    if !MergedSnapshot::is_at(path) {
        return database(path);
    }
    warn_of_missing_state(path);
    Ok(path.to_owned())
}

/// The flags of every command that reads.
#[derive(clap::Args)]
pub struct ReadFlags {
    /// Read this version [default: the latest]
    #[arg(long, visible_alias = "height", value_name = "N", value_parser = clap::value_parser!(Version).range(1..))]
    pub version: Option<Version>,
    /// The chain's IAVL rules, for a Go MemIAVL directory that does not record them
    #[arg(long, value_name = "v0|v1")]
    pub iavl_rules: Option<IavlRules>,
}

impl ReadFlags {
    pub fn options(&self) -> Options {
        self.apply(progress::options())
    }

    pub fn apply(&self, mut options: Options) -> Options {
        if let Some(version) = self.version {
            options = options.at_version(version);
        }
        if let Some(rules) = self.iavl_rules {
            options = options.iavl_rules(rules);
        }
        options.read_only(true).inherit_settings(true)
    }

    pub fn open(&self, path: &Path) -> Result<Db> {
        open_with(path, self.options())
    }

    /// Spares the replay of the log, where the history index allows that.
    pub fn open_for_few_reads(&self, path: &Path) -> Result<Db> {
        open_with(path, self.options().defer_replay(true))
    }

    /// The same, for a database or one snapshot's directory.
    pub fn view_for_few_reads(&self, path: &Path) -> Result<View> {
        match MergedSnapshot::is_at(path) {
            true => self.view(path),
            false => Ok(self.open_for_few_reads(path)?.view()),
        }
    }

    /// Opens a database, or one snapshot's directory.
    pub fn open_database_or_snapshot(&self, path: &Path) -> Result<OpenedState> {
        if !MergedSnapshot::is_at(path) {
            let db = self.open(path)?;
            return Ok(OpenedState { view: db.view(), database: Some((database(path)?, db)) });
        }
        warn_of_missing_state(path);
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

fn open_with(path: &Path, options: Options) -> Result<Db> {
    let db = Db::open(database(path)?, options)?;
    progress::clear();
    Ok(db)
}

pub struct OpenedState {
    pub view: View,
    /// `None` for a lone snapshot.
    pub database: Option<(PathBuf, Db)>,
}
