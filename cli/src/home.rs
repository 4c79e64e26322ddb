//! Where nodes keep things in their home directory.

use std::{
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

/// Ours and Cronos's first, then Sei's old and new one.
const DATABASES: [&str; 3] = ["memiavl.db", "committer.db", "state_commit/memiavl"];
const FLATKV: [&str; 2] = ["flatkv", "state_commit/flatkv"];

/// Where chains let CosmWasm keep its files, seen from the home. The first is wasmd's choice.
const WASM: [&str; 3] = ["wasm/wasm", "wasm", "data/wasm"];

const IN_HOME: [&str; 3] = ["config/app.toml", "config/config.toml", "config/genesis.json"];
const IN_DATA: [&str; 4] =
    ["application.db", "blockstore.db", "priv_validator_state.json", "state_commit"];

fn has_any(dir: &Path, names: &[&str]) -> bool {
    names.iter().any(|name| dir.join(name).exists())
}

/// `path` itself, and the directories above it, also where it is `.` or ends in `..`.
fn full(path: &Path) -> PathBuf {
    let is_named = path.file_name().is_some();
    let full = if is_named { std::path::absolute(path) } else { path.canonicalize() };
    full.unwrap_or_else(|_| path.to_owned())
}

/// The data directory, if `path` is that or a node's home. It need not exist yet.
pub fn data_directory(path: &Path) -> Option<PathBuf> {
    let full = full(path);
    let is_in_home =
        full.ends_with("data") && full.parent().is_some_and(|it| has_any(it, &IN_HOME));
    let data = path.join("data");
    if has_any(path, &IN_HOME) || has_any(&data, &IN_DATA) {
        return Some(data);
    }
    (is_in_home || has_any(path, &IN_DATA)).then(|| path.to_owned())
}

/// Where a database would be if `path` were a home or data directory.
pub fn database_places(path: &Path) -> Vec<PathBuf> {
    let mut places = Vec::from(DATABASES.map(|name| path.join(name)));
    places.extend(DATABASES.map(|name| path.join("data").join(name)));
    places.extend(full(path).ends_with("state_commit").then(|| path.join("memiavl")));
    places
}

pub fn new_database(data: &Path) -> PathBuf {
    data.join(DATABASES[0])
}

/// The home of the node with this database, if it lies in one.
fn home_of(db: &Path) -> Option<PathBuf> {
    Some(full(db).parent().filter(|data| data.ends_with("data"))?.parent()?.to_owned())
}

/// Whether other files of a node lie beside this database.
pub fn is_among_node_data(db: &Path) -> bool {
    let mut paths = [full(db)].into_iter().chain(db.canonicalize());
    // Sei's lies one directory deeper.
    paths.any(|db| db.ancestors().skip(1).take(2).any(|data| has_any(data, &IN_DATA)))
}

/// The settings of the node with this database.
pub fn app_toml_beside(db: &Path) -> Option<PathBuf> {
    let path = home_of(db)?.join(IN_HOME[0]);
    // One that cannot be read is an error, and not a node without settings.
    let is_missing = path.symlink_metadata().is_err_and(|it| it.kind() == ErrorKind::NotFound);
    (!is_missing).then_some(path)
}

/// The directories of contract code that the node with this database has.
pub fn wasm_code_beside(db: &Path) -> Vec<PathBuf> {
    let places =
        home_of(db).into_iter().flat_map(|home| WASM.map(|it| home.join(it).join("state/wasm")));
    places.filter(|place| place.is_dir()).collect()
}

/// Sei's FlatKV store, if this data directory has one.
pub fn flatkv_in(data: &Path) -> Option<PathBuf> {
    let has_files = |dir: &PathBuf| fs::read_dir(dir).is_ok_and(|mut names| names.next().is_some());
    FLATKV.iter().map(|name| data.join(name)).find(has_files)
}

/// It has `current` and `snapshot-N` like a database of ours, but no `__metadata` in them.
pub fn is_flatkv(path: &Path) -> bool {
    let has_ours =
        fs::read_dir(path).into_iter().flatten().flatten().any(|entry| {
            entry.file_name() == "__control" || entry.path().join("__metadata").exists()
        });
    full(path).ends_with(FLATKV[0]) && path.join("current").is_dir() && !has_ours
}

/// What to tell about a database of Sei's, or one of its snapshots, that has FlatKV beside it.
pub fn flatkv_warning(path: &Path) -> Option<String> {
    let full = full(path);
    let data = full.ancestors().take(2).find_map(|db| {
        let place = DATABASES.iter().find(|place| db.ends_with(place))?;
        db.ancestors().nth(Path::new(place).components().count())
    })?;
    Some(format!(
        "{} is Sei's FlatKV store, which memiavl cannot read; once Sei has moved state there, this database is only a part of the state, and its app hash is not the chain's",
        flatkv_in(data)?.display()
    ))
}
