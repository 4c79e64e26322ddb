//! A model of a file system that promises no more than POSIX does, and what a power cut leaves of it.
//!
//! Unsynced bytes may be lost, cut short or zeroed, each file for itself. An overwrite may be lost
//! where later appends are not. Any of a directory's unsynced changes may be lost, whatever their
//! order; only a rename within one directory is whole or not at all.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use fastrand::Rng;
use memiavl::faults::Operation;

pub type Id = usize;
type Names = BTreeMap<OsString, Id>;
type Renaming = Vec<(OsString, Option<Id>)>;

/// What has been done to a path.
#[derive(Debug, Clone)]
pub enum Change {
    Create,
    CreateDir,
    Append(Vec<u8>),
    Overwrite(usize, Vec<u8>),
    Truncate(usize),
    Rewrite,
    Sync,
    FailedSync,
    RenameFrom(PathBuf),
    ExchangeWith(PathBuf),
    HardLinkTo(PathBuf),
    SymlinkTo(PathBuf),
    Remove,
}

impl Change {
    /// What `operation` does when it succeeds. `relative` gives a path as the model knows it.
    pub fn of(operation: Operation<'_>, relative: impl Fn(&Path) -> PathBuf) -> Self {
        match operation {
            Operation::Create => Self::Create,
            Operation::CreateDir => Self::CreateDir,
            Operation::Append(bytes) => Self::Append(bytes.to_vec()),
            Operation::Overwrite(at, bytes) => Self::Overwrite(at as usize, bytes.into()),
            Operation::Truncate(len) => Self::Truncate(len as usize),
            Operation::Rewrite => Self::Rewrite,
            Operation::RenameFrom(from) => Self::RenameFrom(relative(from)),
            Operation::ExchangeWith(other) => Self::ExchangeWith(relative(other)),
            Operation::HardLinkTo(original) => Self::HardLinkTo(relative(original)),
            Operation::SymlinkTo(target) => Self::SymlinkTo(target.into()),
            Operation::Remove => Self::Remove,
            Operation::Sync | Operation::SyncDir => Self::Sync,
        }
    }
}

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    synced: Vec<u8>,
    /// Bytes that the kernel failed to write, and takes for clean.
    given_up: Vec<Range<usize>>,
    /// What unsynced writes have replaced, and where.
    overwritten: Vec<(usize, Vec<u8>)>,
}

#[derive(Clone, Default)]
struct Dir {
    cached: Names,
    synced: Names,
    since: Vec<Renaming>,
}

#[derive(Clone)]
enum Node {
    File(File),
    Dir(Dir),
    Link(PathBuf),
}

/// Paths are relative to the root, which is node 0.
#[derive(Clone)]
pub struct Disk(Vec<Node>);

impl Disk {
    /// All that is below `root`. What `is_unsynced` picks has an unsynced name, and in a directory
    /// that it picks, unsynced bytes too.
    pub fn of(root: &Path, is_unsynced: fn(&Path) -> bool) -> Self {
        let mut disk = Self(vec![Node::Dir(Dir::default())]);
        disk.take_in(root, Path::new(""), is_unsynced);
        disk
    }

    fn take_in(&mut self, root: &Path, dir: &Path, is_unsynced: fn(&Path) -> bool) {
        let names = crate::support::entries(root.join(dir)).into_iter();
        let mut paths = Vec::from_iter(names.map(|found| dir.join(found.file_name().unwrap())));
        paths.sort_by_key(|path| is_unsynced(path));
        for path in paths {
            let found = root.join(&path);
            if let Ok(target) = fs::read_link(&found) {
                self.apply(&path, &Change::SymlinkTo(target));
            } else if found.is_dir() {
                self.apply(&path, &Change::CreateDir);
                self.take_in(root, &path, is_unsynced);
            } else {
                self.apply(&path, &Change::Create);
                self.apply(&path, &Change::Append(fs::read(found).unwrap()));
                if !is_unsynced(dir) {
                    self.apply(&path, &Change::Sync);
                }
            }
            if !is_unsynced(&path) {
                self.apply(dir, &Change::Sync);
            }
        }
    }

    pub fn find(&self, path: &Path) -> Option<Id> {
        path.iter().try_fold(0, |id, name| match &self.0[id] {
            Node::Dir(dir) => dir.cached.get(name).copied(),
            _ => None,
        })
    }

    fn node(&mut self, path: &Path) -> &mut Node {
        let id = self.find(path).unwrap_or_else(|| panic!("{path:?} was made behind the seam"));
        &mut self.0[id]
    }

    fn add(&mut self, path: &Path, node: Node) {
        self.0.push(node);
        self.name(&[(path, Some(self.0.len() - 1))]);
    }

    fn name(&mut self, edits: &[(&Path, Option<Id>)]) {
        let parent = edits[0].0.parent().unwrap();
        assert!(edits.iter().all(|(path, _)| path.parent() == Some(parent)), "{edits:?}");
        let renaming = edits.iter().map(|(path, id)| (path.file_name().unwrap().into(), *id));
        let Node::Dir(dir) = self.node(parent) else { panic!("{parent:?} is no directory") };
        rename(&mut dir.cached, dir.since.push_mut(renaming.collect()));
    }

    pub fn apply(&mut self, path: &Path, change: &Change) {
        match change {
            Change::Create => self.add(path, Node::File(File::default())),
            Change::CreateDir => self.add(path, Node::Dir(Dir::default())),
            Change::SymlinkTo(target) => self.add(path, Node::Link(target.clone())),
            Change::HardLinkTo(original) => self.name(&[(path, self.find(original))]),
            Change::RenameFrom(from) if from.parent() != path.parent() => {
                self.name(&[(path, self.find(from))]);
                self.name(&[(from, None)]);
            }
            Change::RenameFrom(from) => self.name(&[(path, self.find(from)), (from, None)]),
            Change::ExchangeWith(other) => {
                self.name(&[(path, self.find(other)), (other, self.find(path))]);
            }
            Change::Remove => self.name(&[(path, None)]),
            _ => match (self.node(path), change) {
                (Node::File(file), _) => file.apply(change),
                (Node::Dir(dir), Change::Sync) => {
                    (dir.synced, dir.since) = (dir.cached.clone(), Vec::new());
                }
                _ => {}
            },
        }
    }

    /// Writes into `root` one of the states that a power cut could leave.
    pub fn cut_power(&self, root: &Path, rng: &mut Rng) {
        let luck = [0.0, 0.4, 0.7, 0.9][rng.usize(..4)];
        self.write(0, root, luck, rng);
    }

    /// `luck` is the chance that the disk had got to one thing by itself.
    fn write(&self, id: Id, path: &Path, luck: f64, rng: &mut Rng) {
        match &self.0[id] {
            Node::Link(target) => std::os::unix::fs::symlink(target, path).unwrap(),
            Node::File(file) => fs::write(path, file.remains(rng.f64() < luck, rng)).unwrap(),
            Node::Dir(dir) => {
                fs::create_dir_all(path).unwrap();
                let mut names = dir.synced.clone();
                let survivors = dir.since.iter().filter(|_| rng.f64() < luck);
                survivors.for_each(|renaming| rename(&mut names, renaming));
                names.iter().for_each(|(name, &id)| self.write(id, &path.join(name), luck, rng));
            }
        }
    }
}

fn rename(names: &mut Names, renaming: &Renaming) {
    for (name, id) in renaming {
        match id {
            Some(id) => names.insert(name.clone(), *id),
            None => names.remove(name),
        };
    }
}

impl File {
    fn unsynced(&self) -> Range<usize> {
        self.cached.iter().zip(&self.synced).take_while(|(a, b)| a == b).count()..self.cached.len()
    }

    fn written_back(&self) -> Vec<u8> {
        let mut bytes = self.cached.clone();
        self.given_up.iter().for_each(|range| bytes[range.clone()].fill(0));
        bytes
    }

    fn apply(&mut self, change: &Change) {
        match *change {
            Change::Append(ref bytes) => self.cached.extend(bytes),
            Change::Overwrite(at, ref bytes) => {
                let old = self.cached.splice(at..at + bytes.len(), bytes.iter().copied());
                self.overwritten.push((at, old.collect()));
            }
            Change::Truncate(len) => {
                self.cached.truncate(len);
                self.overwritten.retain(|(at, old)| at + old.len() <= len);
                self.given_up.iter_mut().for_each(|at| *at = at.start.min(len)..at.end.min(len));
            }
            Change::Rewrite => self.given_up.clear(),
            Change::FailedSync => self.given_up.push(self.unsynced()),
            _ => (self.synced, self.overwritten) = (self.written_back(), Vec::new()),
        }
    }

    fn remains(&self, is_lucky: bool, rng: &mut Rng) -> Vec<u8> {
        let (mut bytes, unsynced) = (self.written_back(), self.unsynced());
        if is_lucky || bytes == self.synced {
            return bytes;
        }
        for (at, old) in self.overwritten.iter().filter(|_| rng.bool()) {
            bytes[*at..][..old.len()].copy_from_slice(old);
        }
        if !self.overwritten.is_empty() && rng.bool() {
            return bytes;
        }
        let somewhere = rng.usize(unsynced.start..=unsynced.end);
        match rng.u8(..6) {
            0 => bytes.clone_from(&self.synced),
            1 => bytes.truncate(somewhere),
            2 => bytes[unsynced].fill(0),
            3 => bytes[somewhere..].fill(0),
            4 => bytes[somewhere..rng.usize(somewhere..=unsynced.end)].fill(0),
            // The writes have landed, and the truncation before them has not.
            _ => bytes.extend(self.synced.iter().skip(unsynced.end)),
        }
        bytes
    }
}
