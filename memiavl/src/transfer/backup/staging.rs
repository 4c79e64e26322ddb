//! The files that a restore has fetched. They outlast a failure, so that the next restore goes on.
//!
//! Each is named by its content. So they are no database, and serve any backup that has them.
//! Nothing has to be synced, since what is found here is hashed again before it is used.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use snapshot_format::{Hash, Version};

use super::{
    TRANSFERS,
    bucket::Bucket,
    manifest::{LogRange, Manifest, Place},
    object::{self, Blob, piece_name},
};
use crate::{
    Error, Options, Result, Stage,
    directory::marks::DOWNLOAD,
    disk::{self, Appender, EarlySync},
    error::{IoContext, optional},
    limits::check_ratio,
    progress::Observer,
    snapshot::Description,
    task::try_map_on,
    wal::Log,
};

const STEP_BYTES: usize = 1 << 20;

/// A file of the backup.
pub(super) struct Wanted {
    /// Where it belongs, within [`Staging::db`].
    pub path: PathBuf,
    /// The names and descriptions of the objects that make it up.
    pub objects: Vec<(String, Blob)>,
    /// Whether the new database will adopt it, so that the disk may as well start on it.
    pub will_stay: bool,
}

impl Wanted {
    /// It has no place yet.
    pub(super) fn range(range: &LogRange) -> Self {
        Self { path: PathBuf::new(), objects: vec![(range.name(), range.blob)], will_stay: false }
    }

    fn staged_name(&self) -> String {
        let digest = self.objects.iter().fold(Sha256::new(), |digest, (_, blob)| {
            digest.chain_update(blob.hash.as_bytes()).chain_update(blob.len.to_le_bytes())
        });
        const_hex::encode(digest.finalize())
    }
}

pub(super) struct Staging {
    pub dir: PathBuf,
    /// Where the files get their real names, once all of them are whole.
    pub db: PathBuf,
}

impl Staging {
    pub(super) fn within(target: &Path) -> Self {
        let dir = std::path::absolute(target).unwrap_or_else(|_| target.to_owned()).join(DOWNLOAD);
        Self { db: dir.join("db"), dir }
    }

    pub(super) fn files(
        &self,
        manifest: &Manifest,
        is_wanted: impl Fn(Place<'_>) -> bool,
    ) -> Vec<Wanted> {
        let files = manifest.files.iter().filter(|file| file.place().is_some_and(&is_wanted));
        let wanted = files.map(|file| Wanted {
            path: self.db.join(&file.path),
            objects: file.pieces.iter().map(|blob| (piece_name(blob.hash), *blob)).collect(),
            will_stay: false,
        });
        wanted.collect()
    }

    /// The ranges as the segments of `log`.
    pub(super) fn segments(&self, log: &Log, ranges: Vec<&LogRange>) -> Result<Vec<Wanted>> {
        let segments = ranges.into_iter().map(|range| match range.first < log.first_version {
            true => Err(Error::corrupt(&self.db, "its log starts before the chain does")),
            false => Ok(Wanted {
                path: log.segment_for(range.first.into()).path,
                ..Wanted::range(range)
            }),
        });
        segments.collect()
    }

    /// Fetches the metadata of a snapshot, and puts it in its place. Also returns its files.
    pub(super) fn describe(
        &self,
        bucket: &Bucket,
        manifest: &Manifest,
        snapshot: Version,
        options: &Options,
    ) -> Result<(Description, Vec<Wanted>)> {
        let metadata = self.files(manifest, |place| place == (snapshot, None));
        self.fetch(
            bucket,
            &metadata,
            &Options { observer: Observer::default(), ..options.clone() },
        )?;
        self.link(&metadata)?;
        Ok((Description::read_in(&self.db, snapshot)?, metadata))
    }

    /// Call it first: a publisher removes these ranges long before a large download has ended.
    pub(super) fn fetch_tail(
        &self,
        bucket: &Bucket,
        manifest: &Manifest,
        version: Version,
        options: &Options,
    ) -> Result<Vec<Wanted>> {
        let tail = manifest.log.iter().filter(|range| range.is_tail && range.first <= version);
        let tail = Vec::from_iter(tail.map(Wanted::range));
        self.fetch(bucket, &tail, options).map(|_| tail)
    }

    /// Like [`object::read`], but from here if the range has been fetched.
    pub(super) fn read(
        &self,
        bucket: &Bucket,
        range: &LogRange,
        mut sink: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<()> {
        let (wanted, Blob { hash, len, stored_len }) = (Wanted::range(range), range.blob);
        let path = self.dir.join(wanted.staged_name());
        match count_whole(&path, &wanted.objects, |_| Ok(()))? {
            0 => object::read(bucket, &range.name(), (hash, len), sink),
            _ => sink(&fs::read(&path).context("read", &path)?, stored_len),
        }
    }

    /// Whether the fetched files are damaged or incomplete.
    pub(super) fn is_to_blame(&self, error: &Error) -> bool {
        match error {
            Error::Corrupt { path, .. } => path.starts_with(&self.db),
            Error::Io { path, .. } => path.starts_with(&self.db) && error.is_missing_file(),
            other => matches!(other, Error::MissingBase { .. } | Error::WrongBase { .. }),
        }
    }

    /// Makes the kernel write the kept files again. After a failed sync in an earlier restore it
    /// would not, and the next sync would pass all the same.
    pub(super) fn rewrite(&self) -> Result<()> {
        disk::list(&self.dir)?.iter().try_for_each(|name| disk::rewrite(&self.dir.join(name)))
    }

    /// Removes whatever is not a fetched file. Writing through a link would harm another file.
    pub(super) fn prepare(&self) -> Result<()> {
        if self.dir.is_symlink() || !self.dir.is_dir() {
            disk::remove_all(&self.dir)?;
            return disk::create_dir(&self.dir);
        }
        self.retain(|name| self.len_of(name).is_some())
    }

    /// `None` unless it is a fetched file.
    fn len_of(&self, name: &str) -> Option<u64> {
        name.parse::<Hash>().ok()?;
        let found = self.dir.join(name).symlink_metadata().ok()?;
        found.is_file().then_some(found.len())
    }

    fn retain(&self, stays: impl Fn(&str) -> bool) -> Result<()> {
        let mut others = disk::list(&self.dir)?.into_iter().filter(|name| !stays(name));
        others.try_for_each(|name| disk::remove_all(&self.dir.join(name)))
    }

    /// Frees the space of what was fetched for another backup.
    pub(super) fn keep_only<'a>(&self, files: impl Iterator<Item = &'a Wanted>) -> Result<()> {
        let names: HashSet<_> = files.map(Wanted::staged_name).collect();
        self.retain(|name| names.contains(name))
    }

    pub(super) fn kept_bytes(&self) -> u64 {
        disk::list(&self.dir).unwrap_or_default().iter().filter_map(|name| self.len_of(name)).sum()
    }

    /// After a failure, leaves the fetched files or nothing.
    pub(super) fn clean_up(&self, keeps_files: bool) -> Result<()> {
        match keeps_files && self.kept_bytes() > 0 {
            true => disk::remove_all(&self.db),
            false => disk::remove_all(&self.dir),
        }
    }

    /// Downloads the objects of `files` that are not here yet. Returns whether none was here.
    pub(super) fn fetch(
        &self,
        bucket: &Bucket,
        files: &[Wanted],
        options: &Options,
    ) -> Result<bool> {
        let distinct = files.iter().map(|file| (self.dir.join(file.staged_name()), file));
        let files = Vec::from_iter(BTreeMap::from_iter(distinct));
        let total =
            files.iter().flat_map(|(_, file)| &file.objects).map(|(_, blob)| blob.len).sum();
        let tally = Mutex::new((0, 0));
        let count = |bytes: u64, compressed: u64| {
            let mut tally = tally.lock();
            *tally = (tally.0 + bytes, tally.1 + compressed);
            options.observer.report(Stage::Downloading, tally.0, total);
            *tally
        };
        // First all that is kept, so that a resumed restore has the ratio of the whole backup.
        let kept = try_map_on(TRANSFERS, &files, |(path, file)| {
            count_whole(path, &file.objects, |blob| {
                count(blob.len, blob.stored_len.min(blob.len));
                bucket.check_cancelled()
            })
        })?;
        let is_all_new = kept.iter().all(|&objects| objects == 0);
        let fetched = try_map_on(TRANSFERS, files.iter().zip(kept), |(file, kept)| {
            let (path, wanted) = file;
            let (kept, missing) = wanted.objects.split_at(kept);
            let mut whole = kept.iter().map(|(_, blob)| blob.len).sum();
            let (file, mut early_sync) = (open_at(path, whole)?, EarlySync::default());
            for (name, blob) in missing {
                let read =
                    object::read(bucket, name, (blob.hash, blob.len), |bytes, compressed| {
                        let (inflated, compressed) = count(bytes.len() as u64, compressed);
                        check_ratio(inflated, compressed, options.max_decompression_ratio)?;
                        file.append(bytes)?;
                        if wanted.will_stay && options.threads {
                            file.start_writeback();
                            early_sync.wrote(path, bytes.len() as u64)?;
                        }
                        Ok(())
                    });
                // Should the cut fail too, the next restore makes it.
                read.inspect_err(|_| drop(disk::truncate(path, whole)))?;
                whole += blob.len;
            }
            early_sync.wait()
        });
        fetched.map(|_| is_all_new)
    }

    /// Gives fetched files their real names, in this order.
    pub(super) fn link<'a>(&self, files: impl IntoIterator<Item = &'a Wanted>) -> Result<()> {
        for file in files {
            file.path.parent().map(disk::ensure_dir).transpose()?;
            let staged = self.dir.join(file.staged_name());
            if !disk::hard_link_if_able(&staged, &file.path)? {
                disk::duplicate(&staged, &file.path, false)?;
            }
        }
        Ok(())
    }
}

/// How many of `objects` stand at the start of the file, and match their hashes.
fn count_whole(
    path: &Path,
    objects: &[(String, Blob)],
    found: impl Fn(&Blob) -> Result<()>,
) -> Result<usize> {
    let Some(file) = optional(fs::File::open(path).context("open", path))? else { return Ok(0) };
    for (position, (_, blob)) in objects.iter().enumerate() {
        if !starts_with(&file, blob).context("read", path)? {
            return Ok(position);
        }
        found(blob)?;
    }
    Ok(objects.len())
}

fn starts_with(file: impl Read, blob: &Blob) -> io::Result<bool> {
    let (mut content, mut hasher, mut step) = (file.take(blob.len), Sha256::new(), Vec::new());
    while content.by_ref().take(STEP_BYTES as u64).read_to_end(&mut step)? > 0 {
        hasher.update(&step);
        step.clear();
    }
    Ok(content.limit() == 0 && hasher.finalize()[..] == blob.hash.as_bytes()[..])
}

/// Opens a file to append after its first `len` bytes.
fn open_at(path: &Path, len: u64) -> Result<Appender> {
    if len == 0 {
        disk::remove_all(path)?;
        return Appender::create(path);
    }
    disk::truncate(path, len)?;
    Appender::open(path)
}
