//! Takes the database out of a tarball, and nothing else.
//!
//! No directory or link is made as the tarball names it. Each database gets a numbered directory,
//! and in it only the names that `layout` knows. Nothing is synced: the files are a scratch copy.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use snapshot_format::Version;

use super::{
    contents::Contents,
    entries::{Entry, Kind, walk},
    layout::{Part, Role, is_usual_place, part, steps},
};
use crate::{
    Error, Options, Result, Stage,
    disk::{self, Appender},
    limits::{check_ratio, within},
    snapshot::{Description, dir},
    transfer::tar_stream::{Consumed, TarStream},
};

// A node has one database, and a few other directories that look like a part of one.
const MAX_CANDIDATES: u64 = 100;

pub(super) struct PackedDatabase {
    /// Where it is now.
    pub dir: PathBuf,
    /// Where it was in the tarball.
    pub name: String,
    pub rest: Contents,
}

/// A directory of the tarball that may turn out to be its database.
struct Candidate {
    dir: PathBuf,
    has_snapshot: bool,
    /// What its link `current` names.
    current: Option<Version>,
    /// Why it could not be unpacked whole.
    flaw: Option<String>,
}

struct Unpacker<'a> {
    scratch: &'a Path,
    options: &'a Options,
    candidates: BTreeMap<String, Candidate>,
    rest: Contents,
    consumed: Consumed,
    total: u64,
    /// Counts sparse files and hard links at their full size, since reading them costs that much.
    inflated: u64,
    piece: Vec<u8>,
}

/// `scratch` is an empty directory, and `total` the tarball's size if that is known.
pub(super) fn unpack(
    stream: TarStream<'_>,
    total: u64,
    scratch: &Path,
    options: &Options,
) -> Result<PackedDatabase> {
    let mut unpacker = Unpacker {
        scratch,
        options,
        candidates: BTreeMap::new(),
        rest: Contents::default(),
        consumed: stream.consumed.clone(),
        total,
        inflated: 0,
        piece: Vec::new(),
    };
    walk(stream, |entry| {
        unpacker.take(entry)?;
        unpacker.copy(entry, None)
    })?;
    unpacker.choose()
}

impl Unpacker<'_> {
    fn take(&mut self, entry: &mut Entry<'_>) -> Result<()> {
        let steps = steps(&entry.name);
        let Some(part) = part(&steps).filter(|part| self.is_wanted(part)) else {
            if !matches!(entry.kind, Kind::Directory) {
                self.rest.note(&steps);
            }
            return Ok(());
        };
        let is_file = matches!(part.role, Role::SnapshotFile | Role::OtherFile);
        let flaw = match &entry.kind {
            Kind::Symlink(target) if part.role == Role::Current => {
                let named = target.trim_end_matches('/').rsplit('/').next();
                self.candidate(&part)?.current = named.and_then(dir::parse);
                return Ok(());
            }
            Kind::Symlink(target) => {
                format!("is only a link to {target:?}; pack it again with `tar --dereference`")
            }
            Kind::Directory if part.role == Role::LogDirectory => {
                return create_dirs(&self.candidate(&part)?.dir.join(&part.within));
            }
            // Other directories are made for their files, and other files belong to no database.
            _ if !is_file => return Ok(()),
            Kind::Directory => "is a directory, where a file belongs".into(),
            Kind::Unreadable(what) => format!("{what}; unpack it with tar and name the directory"),
            Kind::File => {
                let file = Appender::create(&self.make_room(&part)?)?;
                return self.copy(entry, Some(&file));
            }
            Kind::HardLink(target) => match self.unpacked_file(target) {
                Some((original, len)) => return self.link(&original, len, &part),
                None => format!(
                    "is a hard link to {target:?}, which is no earlier file of a database; unpack it with tar and name the directory"
                ),
            },
        };
        self.candidate(&part)?.flaw.get_or_insert_with(|| format!("{:?} {flaw}", entry.name));
        Ok(())
    }

    /// Beside a database under its usual name, others are old copies.
    fn is_wanted(&self, part: &Part) -> bool {
        let is_chosen = |(name, it): (&String, &Candidate)| it.has_snapshot && is_usual_place(name);
        is_usual_place(&part.database) || !self.candidates.iter().any(is_chosen)
    }

    fn candidate(&mut self, part: &Part) -> Result<&mut Candidate> {
        let count = self.candidates.len() as u64;
        if !self.candidates.contains_key(&part.database) {
            within("the number of databases in the archive", count + 1, MAX_CANDIDATES)?;
        }
        Ok(self.candidates.entry(part.database.clone()).or_insert_with(|| Candidate {
            dir: self.scratch.join(format!("{count:03}")),
            has_snapshot: false,
            current: None,
            flaw: None,
        }))
    }

    /// As with tar, a later entry replaces an earlier one of the same name.
    fn make_room(&mut self, part: &Part) -> Result<PathBuf> {
        let candidate = self.candidate(part)?;
        candidate.has_snapshot |= part.role == Role::SnapshotFile;
        let path = candidate.dir.join(&part.within);
        path.parent().map_or(Ok(()), create_dirs)?;
        disk::remove_all(&path)?;
        Ok(path)
    }

    fn unpacked_file(&self, name: &str) -> Option<(PathBuf, u64)> {
        let part = part(&steps(name))?;
        let path = self.candidates.get(&part.database)?.dir.join(part.within);
        let len = path.symlink_metadata().ok().filter(|found| found.is_file())?.len();
        Some((path, len))
    }

    fn link(&mut self, original: &Path, len: u64, part: &Part) -> Result<()> {
        // tar writes a file that it was given twice as a link to itself.
        if original == self.candidate(part)?.dir.join(&part.within) {
            return Ok(());
        }
        self.count(len)?;
        disk::hard_link(original, &self.make_room(part)?)
    }

    /// Reads what is left of the entry.
    fn copy(&mut self, entry: &mut Entry<'_>, file: Option<&Appender>) -> Result<()> {
        while entry.read_piece(&mut self.piece)? {
            self.count(self.piece.len() as u64)?;
            file.map_or(Ok(()), |file| file.append(&self.piece))?;
        }
        Ok(())
    }

    fn count(&mut self, len: u64) -> Result<()> {
        self.inflated = self.inflated.saturating_add(len);
        self.options.observer.report(Stage::Unpacking, self.consumed.get(), self.total);
        check_ratio(self.inflated, self.consumed.get(), self.options.max_decompression_ratio)
    }

    fn choose(self) -> Result<PackedDatabase> {
        let (usual, others): (Vec<_>, Vec<_>) =
            self.candidates.into_iter().partition(|(name, _)| is_usual_place(name));
        // A flaw may be why it has no snapshot.
        let usual = usual.into_iter().filter(|(_, it)| it.has_snapshot || it.flaw.is_some());
        let mut found = Vec::from_iter(usual);
        if found.is_empty() {
            found.extend(others.into_iter().filter(|(_, it)| it.has_snapshot));
        }
        if found.len() > 1 {
            let names = Vec::from_iter(found.iter().map(|(name, _)| name));
            return Err(Error::unusable_archive(format!(
                "it holds several databases, {names:?}; unpack it with tar and name one"
            )));
        }
        let (name, chosen) = found.pop().ok_or_else(|| self.rest.why_no_database())?;
        chosen.flaw.map_or(Ok(()), |flaw| Err(Error::unusable_archive(flaw)))?;
        for other in disk::list(self.scratch)?.iter().map(|name| self.scratch.join(name)) {
            if other != chosen.dir {
                disk::remove_all(&other)?;
            }
        }
        link_current(&chosen.dir, chosen.current)?;
        Ok(PackedDatabase { dir: chosen.dir, name, rest: self.rest })
    }
}

fn create_dirs(path: &Path) -> Result<()> {
    if !path.is_dir() {
        path.parent().map_or(Ok(()), create_dirs)?;
        disk::create_dir(path)?;
    }
    Ok(())
}

/// Makes the one link that a database has. `tar --dereference` leaves a directory in its place.
fn link_current(db: &Path, mut version: Option<Version>) -> Result<()> {
    let current = db.join(dir::CURRENT);
    if current.is_dir() {
        version = Description::read(&current).ok().map(|description| description.version);
        match version.map(|version| dir::path(db, version)) {
            Some(snapshot) if !snapshot.exists() => disk::rename(&current, &snapshot)?,
            _ => disk::remove_all(&current)?,
        }
    }
    version.map_or(Ok(()), |version| disk::symlink(dir::name(version).as_ref(), &current))
}
