//! Copies files durably, and keeps the hard links among them.

use std::{
    collections::HashMap,
    fs::{File, Metadata},
    io::Read,
    ops::Add,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::{
    Result, Stage,
    disk::{self, Appender},
    error::IoContext,
    progress::Observer,
    transfer::new_db::Ownership,
};

const PIECE_BYTES: u64 = 1 << 20;

/// A pruned file's inode is used again, so that alone does not tell a file.
#[derive(PartialEq, Eq, Hash)]
struct Identity {
    inode: (u64, u64),
    len: u64,
    modified: (i64, i64),
}

impl Identity {
    fn of(file: &Metadata) -> Self {
        let modified = (file.mtime(), file.mtime_nsec());
        Self { inode: (file.dev(), file.ino()), len: file.len(), modified }
    }
}

/// How files have got to their new place.
#[derive(Default, Clone, Copy)]
pub(crate) struct Bytes {
    pub linked: u64,
    pub copied: u64,
}

impl Add for Bytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { linked: self.linked + other.linked, copied: self.copied + other.copied }
    }
}

pub(crate) struct Copier {
    ownership: Ownership,
    /// The last copy of each file that has several names.
    copies: HashMap<Identity, PathBuf>,
    observer: Observer,
    /// Bytes done, and in all.
    progress: (u64, u64),
}

impl Copier {
    pub(crate) fn new(ownership: Ownership, observer: Observer) -> Self {
        Self { ownership, copies: HashMap::new(), observer, progress: (0, 0) }
    }

    /// Starts the progress anew.
    pub(super) fn expect(&mut self, bytes: u64) {
        self.progress = (0, bytes);
        self.advance(0);
    }

    pub(super) fn advance(&mut self, bytes: u64) {
        self.progress.0 += bytes;
        self.observer.report(Stage::Writing, self.progress.0, self.progress.1);
    }

    /// Removes a directory of copies. Other files may get their names.
    pub(super) fn remove(&mut self, dir: &Path) -> Result<()> {
        if disk::exists(dir)? {
            self.copies.retain(|_, copy| !copy.starts_with(dir));
        }
        disk::remove_all(dir)
    }

    /// Only for a file that nothing changes in place. It does not sync the new name.
    pub(super) fn copy(&mut self, from: &Path, to: &Path) -> Result<Bytes> {
        let mut file = File::open(from).context("open", from)?;
        let found = file.metadata().context("inspect", from)?;
        let identity = Identity::of(&found);
        let copied = self.copies.get(&identity);
        if let Some(copied) = copied
            && disk::hard_link_if_able(copied, to)?
        {
            self.advance(found.len());
            return Ok(Bytes { linked: 0, copied: found.len() });
        }
        if self.may_link(from, &found, to) && disk::hard_link_if_able(from, to)? {
            self.advance(found.len());
            if self.ownership == Ownership::Scratch {
                disk::sync_file(to)?;
            }
            return Ok(Bytes { linked: found.len(), copied: 0 });
        }
        let (copy, mut piece) = (Appender::create(to)?, Vec::new());
        while file.by_ref().take(PIECE_BYTES).read_to_end(&mut piece).context("read", from)? > 0 {
            copy.append(&piece)?;
            copy.start_writeback();
            self.advance(piece.len() as u64);
            piece.clear();
        }
        copy.sync()?;
        if found.nlink() > 1 {
            self.copies.insert(identity, to.to_owned());
        }
        Ok(Bytes { linked: 0, copied: found.len() })
    }

    fn may_link(&self, from: &Path, found: &Metadata, to: &Path) -> bool {
        // A link has the original's owner, and `chown -R` on one database would lock the other out.
        let has_owner = |dir: &Path| dir.metadata().is_ok_and(|it| it.uid() == found.uid());
        match self.ownership {
            Ownership::Foreign => false,
            Ownership::Scratch => true,
            // That would link the symbolic link, which keeps no file alive.
            Ownership::Shared if from.is_symlink() => false,
            Ownership::Shared => to.parent().is_some_and(has_owner),
        }
    }
}
