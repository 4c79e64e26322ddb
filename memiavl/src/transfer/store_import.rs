//! A new database from the nodes of each store, which may come side by side and in several attempts.

use std::{
    collections::BTreeMap,
    fmt,
    io::Read,
    path::{Path, PathBuf},
    time::SystemTime,
};

use parking_lot::Mutex;
use snapshot_format::{Hash, Version, nodes::StreamNode, state_sync::NodeView};

use super::{
    gap::Gap,
    new_db::{NewDb, check_app_hash, check_loads},
};
use crate::{
    Error, MAX_KEY_LEN, MAX_VALUE_LEN, Options, Result,
    directory::marks::{IMPORTED, IMPORTING},
    disk,
    layer::FullWriter,
    simulation::Threshold,
    snapshot::{Description, LayerCache, dir, full_tree, load_tree},
    state::check_store_name,
    tree::{Intake, import_tree},
};

const READ_BYTES: Threshold<usize> = Threshold::new("bytes read of a node stream", 256 << 10, 50);
/// With its four numbers.
const MAX_NODE_BYTES: usize = MAX_KEY_LEN + MAX_VALUE_LEN + 40;

/// Builds a new database at one version, from the nodes of each store. `docs/reference/formats.md` describes
/// a node stream. [`Fork::set_nodes`](crate::Fork::set_nodes) adds the later versions.
///
/// Finished stores outlast a failure or a crash, and another import of the same version keeps them.
/// The directory is no database until [`finish`](Self::finish) returns.
#[must_use]
pub struct StoreImport {
    target: Target,
    version: Version,
    options: Options,
    /// The root of each store, or `None` while it is being written.
    stores: Mutex<BTreeMap<String, Option<Hash>>>,
    time: Mutex<Option<SystemTime>>,
}

enum Target {
    New(NewDb),
    Archive(Gap),
}

impl Target {
    fn dir(&self) -> &Path {
        match self {
            Self::New(new) => &new.dir,
            Self::Archive(gap) => &gap.dir,
        }
    }
}

impl StoreImport {
    /// `dir` must be missing or empty, or hold an import that has not finished. Of the options,
    /// `iavl_rules`, `threads` and `archive` apply.
    pub fn begin(dir: impl AsRef<Path>, version: Version, options: Options) -> Result<Self> {
        if version == 0 {
            return Err(Error::invalid_options("version 0 has no stores to import"));
        }
        let new = NewDb::begin_sparing(dir.as_ref(), &[IMPORTED, IMPORTING])?;
        Self::of(Target::New(new), version, options)
    }

    /// Adds a later version to the archive in `dir`, which must not be open. The blocks up to
    /// `version` are recorded as [lost](crate::ArchiveInfo::lost_blocks), and all that the archive
    /// has stays. A store that one of its snapshots has in full is linked, and its nodes not read.
    ///
    /// Until [`finish`](Self::finish) returns, the archive stays at its version.
    pub fn begin_after_gap(
        dir: impl AsRef<Path>,
        version: Version,
        options: Options,
    ) -> Result<Self> {
        let gap = Gap::begin(dir.as_ref(), version, &options)?;
        Self::of(Target::Archive(gap), version, options)
    }

    fn of(target: Target, version: Version, options: Options) -> Result<Self> {
        let (stores, time) = Default::default();
        let import = Self { target, version, options, stores, time };
        let (all, own) = (import.target.dir().join(IMPORTED), version.to_string());
        for other in disk::list(&all)?.into_iter().filter(|name| *name != own) {
            disk::remove_all(&all.join(other))?;
        }
        disk::ensure_dir(&import.finished())?;
        disk::ensure_dir(&import.unfinished())?;
        Ok(import)
    }

    fn finished(&self) -> PathBuf {
        self.target.dir().join(IMPORTED).join(self.version.to_string())
    }

    fn unfinished(&self) -> PathBuf {
        self.target.dir().join(IMPORTED).join("unfinished")
    }

    /// Gives the version the time of its block, as [`Fork::set_time`](crate::Fork::set_time) does.
    /// An import that goes on after a failure must be given it again.
    pub fn set_time(&self, time: impl Into<Option<SystemTime>>) {
        *self.time.lock() = time.into();
    }

    /// Writes a store in bounded memory, and checks that it is an IAVL tree with this root. If an
    /// earlier import has finished the store, `nodes` is not read. Threads may call this at once.
    pub fn add_store(&self, name: &str, root_hash: Hash, nodes: impl Read) -> Result<()> {
        let mut stores = self.stores.lock();
        check_store_name(name, stores.keys().map(String::as_str))?;
        stores.insert(name.to_owned(), None);
        drop(stores);
        let written = match self.is_finished(name, root_hash) {
            true => Ok(()),
            false => self.write(name, root_hash, nodes),
        };
        match written {
            Ok(()) => self.stores.lock().insert(name.to_owned(), Some(root_hash)),
            Err(_) => self.stores.lock().remove(name),
        };
        written.map_err(|error| error.in_nodes_of(name))
    }

    fn is_finished(&self, name: &str, root_hash: Hash) -> bool {
        let tree = full_tree(self.version, name, root_hash, 0);
        let description = Description::full(self.version, 0, None, Vec::new());
        load_tree(&description, &self.finished(), &tree, &LayerCache::default()).is_ok()
    }

    fn write(&self, name: &str, root_hash: Hash, nodes: impl Read) -> Result<()> {
        let (unfinished, finished) = (self.unfinished().join(name), self.finished().join(name));
        disk::remove_all(&finished)?;
        if let Target::Archive(gap) = &self.target
            && disk::remove_all(&unfinished)
                .and_then(|()| gap.link_unchanged((name, root_hash), &unfinished, self.version))?
        {
            return disk::rename(&unfinished, &finished);
        }
        let mut nodes = NodeReader { source: nodes, buffer: Vec::new(), start: 0 };
        let written = FullWriter::create(&unfinished, None).and_then(|files| {
            let engine = self.options.engine();
            match import_tree(files, self.version, engine, |intake| nodes.fill(intake))? {
                found if found == root_hash => disk::rename(&unfinished, &finished),
                found => Err(Error::wrong_root(found, root_hash)),
            }
        });
        // The disk may be full.
        written.inspect_err(|_| drop(disk::remove_all(&unfinished)))
    }

    /// Makes a database of the stores that were added to this import, if they have this app hash.
    pub fn finish(self, app_hash: Hash) -> Result<()> {
        let (finished, version) = (self.finished(), self.version);
        let Self { target, options, stores, time, .. } = self;
        let stores = stores.into_inner();
        let trees =
            stores.iter().filter_map(|(name, root)| Some(full_tree(version, name, (*root)?, 0)));
        let (initial_version, rules) = match &target {
            Target::New(_) => (version.saturating_add(1), options.agree_on_rules(None)?),
            Target::Archive(gap) => (gap.before.chain.initial_version, gap.before.chain.rules),
        };
        let description = Description {
            time: time.into_inner(),
            ..Description::full(version, initial_version, Some(rules), trees.collect())
        };
        check_app_hash(version, Some(app_hash), description.app_hash())?;
        for stray in disk::list(&finished)?.into_iter().filter(|name| !stores.contains_key(name)) {
            disk::remove_all(&finished.join(stray))?;
        }
        description.write(&finished)?;
        disk::rename(&finished, &dir::staging(target.dir(), version))?;
        disk::remove_all(&target.dir().join(IMPORTED))?;
        check_loads(target.dir(), &description)?;
        match target {
            Target::New(new) => new.finish(&description, &options),
            Target::Archive(gap) => gap.finish(&description, &options),
        }
    }
}

impl fmt::Debug for StoreImport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreImport")
            .field("dir", &self.target.dir())
            .field("version", &self.version)
            .finish_non_exhaustive()
    }
}

struct NodeReader<R> {
    source: R,
    buffer: Vec<u8>,
    /// Where the next node begins in the buffer.
    start: usize,
}

impl<R: Read> NodeReader<R> {
    /// Pushes nodes while there is room, and returns whether the stream has ended.
    fn fill(&mut self, intake: &mut Intake) -> Result<bool> {
        loop {
            let (mut rest, mut has_room) = (&self.buffer[self.start..], true);
            while has_room && let Some(node) = StreamNode::take(&mut rest) {
                let StreamNode::New { height, version, key, value } = node else {
                    return Err(Error::invalid_stream("a first version has no subtree to keep"));
                };
                let height = height.try_into().unwrap_or(i32::MAX);
                let version = version.try_into().unwrap_or(i64::MAX);
                has_room = intake.push(NodeView { key, value, version, height })?;
            }
            self.start = self.buffer.len() - rest.len();
            if !has_room {
                return Ok(false);
            }
            if !self.read_more(MAX_NODE_BYTES)? {
                return Ok(true);
            }
        }
    }

    /// Returns whether there was more.
    fn read_more(&mut self, max_node_bytes: usize) -> Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.len() > max_node_bytes {
            return Err(Error::invalid_stream("a node is longer than any can be"));
        }
        let mut piece = self.source.by_ref().take(READ_BYTES.get() as u64);
        match piece.read_to_end(&mut self.buffer) {
            Ok(0) if !self.buffer.is_empty() => Err(Error::invalid_stream("it is cut short")),
            Ok(count) => Ok(count > 0),
            Err(error) => Err(Error::invalid_stream(format!("it cannot be read: {error}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_without_an_end_stops_growing_the_buffer() {
        let mut nodes = NodeReader { source: std::io::repeat(0xff), buffer: Vec::new(), start: 0 };
        let limit = 2 * READ_BYTES.get();
        let results = [(); 4].map(|()| nodes.read_more(limit).is_ok());
        assert_eq!(results, [true, true, true, false]);
    }
}
