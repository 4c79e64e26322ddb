//! Tells what kind a tarball is, and restores or unpacks it.

use std::{
    fmt,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use snapshot_format::{Hash, state_sync::SNAPSHOT_FILE};

use super::{
    entries::unreadable,
    unpack::{PackedDatabase, unpack},
};
use crate::{
    Error, Options, RestoreReport, Result,
    directory::marks::UNPACKED,
    disk,
    error::IoContext,
    snapshot::archive::is_archive,
    transfer::{
        new_db::{NewDb, Ownership, check_app_hash, check_vacant},
        restore::{archive, read_source, write_verified},
        state_sync::{Caller, Source, import_as, import_with_format},
        tar_stream::TarStream,
    },
};

const FLATKV_WARNING: &str = "the archive also holds Sei's FlatKV store, which memiavl cannot read; once Sei has moved state there, this database is only a part of the state, and its app hash is not the chain's";

/// A tarball to read, once: a state-sync snapshot, or a packed database (ours, Cronos's or
/// Sei's), alone or in a node's home or data directory.
///
/// It may be compressed in any way that [`Decompressor`](crate::Decompressor) reads. It is not
/// trusted: only a database's own files are unpacked, never outside the directory that you name,
/// and no further than `max_decompression_ratio` allows.
///
/// ```no_run
/// use memiavl::{Archive, Options};
///
/// let restored = Archive::open("data.tar.lz4")?.restore("state.db", None, Options::default())?;
/// println!("compare {} with the chain's app hash", restored.app_hash);
/// # Ok::<(), memiavl::Error>(())
/// ```
pub struct Archive<'a>(Form<'a>);

enum Form<'a> {
    /// With its size, or 0.
    Tar(Box<dyn Read + 'a>, u64),
    Chunks(Source<'a>),
}

enum Content<'a> {
    StateSync(Source<'a>),
    Files(Box<TarStream<'a>>, u64),
}

/// The database of a tarball, in a scratch directory. Dropping this removes it.
#[non_exhaustive]
pub struct Unpacked {
    /// The database, to [`verify`](crate::verify) or to open read-only.
    pub path: PathBuf,
    /// Where a packed database was in the tarball; empty for its top. `None` for state sync.
    pub packed_as: Option<String>,
    /// The format of a state-sync snapshot, if it tells.
    pub format: Option<u32>,
    /// The modules whose extension items a state-sync snapshot has.
    pub extensions: Vec<String>,
    /// Reasons to doubt that this is the chain's whole state.
    pub warnings: Vec<String>,
    _scratch: NewDb,
}

impl<'a> Archive<'a> {
    /// A tarball, or a directory of state-sync chunks as [`Source::open`] takes it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if path.is_dir() {
            return Source::open(path).map(|source| Self(Form::Chunks(source)));
        }
        let file = File::open(path).context("open", path)?;
        let bytes = file.metadata().context("inspect", path)?.len();
        Ok(Self(Form::Tar(Box::new(file), bytes)))
    }

    /// A tarball from a pipe, say.
    pub fn from_reader(archive: impl Read + 'a) -> Self {
        Self(Form::Tar(Box::new(archive), 0))
    }

    /// Builds a new database in `target`, as [`restore`](crate::restore) or
    /// [`import`](crate::state_sync::import) does, and with their options.
    ///
    /// `target` must be missing or empty, and is left that way on failure. A packed database is
    /// first unpacked within it, so it needs room for both. With [`archive`](Options::archive) the
    /// result keeps the unpacked files.
    pub fn restore(
        self,
        target: impl AsRef<Path>,
        expected_app_hash: Option<Hash>,
        options: Options,
    ) -> Result<RestoreReport> {
        let target = target.as_ref();
        check_vacant(target)?;
        let (stream, bytes) = match self.content(&options)? {
            Content::Files(stream, bytes) => (stream, bytes),
            Content::StateSync(source) => {
                return import_as(Caller::Operator, source, target, expected_app_hash, &options);
            }
        };
        let (new, scratch) = begin(target)?;
        let packed = unpack(*stream, bytes, &scratch, &options)?;
        if packed.rest.has_flatkv() {
            tracing::warn!("{FLATKV_WARNING}");
        }
        let blame = |error| blame_tarball(error, &packed);
        let source = &packed.dir;
        let report = if archive::is_taken(source, &options) {
            if packed.rest.has_linked_history && !is_archive(source) {
                return Err(Error::unusable_archive(
                    "its __archive is only a link, so it lacks the history; pack it again with `tar --dereference`",
                ));
            }
            let report = archive::stage(
                &new,
                source,
                Ownership::Scratch,
                source,
                expected_app_hash,
                &options,
            )
            .map_err(blame)?;
            disk::remove_all(&scratch)?;
            new.finish_history()?;
            report
        } else {
            let (state, unverified_from) = read_source(source, &options).map_err(blame)?;
            let (version, app_hash) = (state.version, state.app_hash);
            check_app_hash(version, expected_app_hash, app_hash)?;
            let description =
                write_verified(&new, state, Ownership::Scratch, source, &options).map_err(blame)?;
            disk::remove_all(&scratch)?;
            new.finish(&description, &options)?;
            let unverified_from = unverified_from.filter(|_| expected_app_hash.is_none());
            RestoreReport { version, app_hash, unverified_from, extensions: None }
        };

        let left_out = packed.rest.node_parts();
        if !left_out.is_empty() {
            tracing::warn!(
                "only the database was restored; a node also needs the archive's {}, so unpack that with tar",
                left_out.join(", ")
            );
        }
        Ok(report)
    }

    /// Puts the tarball's database below `scratch`, to look at it. A packed database is as it was
    /// packed, with all its snapshots and any damage; a state-sync snapshot is imported.
    ///
    /// `scratch` must be missing or empty. It is so again on failure, or when the result is dropped.
    pub fn unpack(self, scratch: impl AsRef<Path>, options: Options) -> Result<Unpacked> {
        check_vacant(scratch.as_ref())?;
        let content = self.content(&options)?;
        let (_scratch, path) = begin(scratch.as_ref())?;
        let (packed_as, format, extensions, warnings) = Default::default();
        let mut unpacked = Unpacked { path, packed_as, format, extensions, warnings, _scratch };
        match content {
            Content::Files(stream, bytes) => {
                let packed = unpack(*stream, bytes, &unpacked.path, &options)?;
                unpacked.warnings.extend(packed.rest.has_flatkv().then(|| FLATKV_WARNING.into()));
                (unpacked.path, unpacked.packed_as) = (packed.dir, Some(packed.name));
            }
            Content::StateSync(source) => {
                let (report, format) =
                    import_with_format(Caller::Operator, source, &unpacked.path, None, &options)?;
                unpacked.format = format;
                unpacked.extensions = report.extensions.map(|it| it.names).unwrap_or_default();
            }
        }
        Ok(unpacked)
    }

    fn content(self, options: &Options) -> Result<Content<'a>> {
        let (stream, bytes) = match self.0 {
            Form::Chunks(source) => return Ok(Content::StateSync(source)),
            Form::Tar(raw, bytes) => (TarStream::new(raw, options.max_decompression_ratio), bytes),
        };
        match starts_with_snapshot_file(stream.start()) {
            Some(true) => Ok(Content::StateSync(Source::from_tar(stream, bytes))),
            Some(false) => Ok(Content::Files(Box::new(stream), bytes)),
            None => Err(why_no_tar(&stream)),
        }
    }
}

fn begin(dir: &Path) -> Result<(NewDb, PathBuf)> {
    let new = NewDb::begin(dir)?;
    let scratch = std::path::absolute(dir).context("find", dir)?.join(UNPACKED);
    disk::create_dir(&scratch)?;
    Ok((new, scratch))
}

/// `None` if these bytes do not start a tarball.
fn starts_with_snapshot_file(start: &[u8]) -> Option<bool> {
    let mut archive = tar::Archive::new(start);
    let mut entries = archive.entries().ok()?.raw(true).map_while(io::Result::ok).peekable();
    entries.peek()?;
    let files = entries.filter(|entry| entry.header().entry_type().is_file());
    let mut names = files.filter_map(|file| Some(file.path().ok()?.file_name()?.to_owned()));
    let first = names.find(|name| !name.as_encoded_bytes().starts_with(b"."));
    Some(first.is_some_and(|name| name == SNAPSHOT_FILE))
}

fn why_no_tar(stream: &TarStream<'_>) -> Error {
    match (stream.failure_at_start(), stream.start()) {
        (Some(failure), _) if failure.kind() == io::ErrorKind::Unsupported => {
            Error::unusable_archive(failure)
        }
        (Some(failure), _) => unreadable(io::Error::new(failure.kind(), failure.to_string())),
        (None, []) => Error::unusable_archive("it is empty"),
        // A download that failed often holds the server's error page.
        (None, start) => Error::unusable_archive(format!(
            "it is not a whole .tar, .tar.gz, .tar.lz4 or .tar.zst; it starts with \"{}\"",
            start[..start.len().min(24)].escape_ascii()
        )),
    }
}

/// The files that such an error names are gone by the time that it is read.
fn blame_tarball(error: Error, packed: &PackedDatabase) -> Error {
    let is_the_tarballs = match &error {
        Error::Corrupt { path, .. } => path.starts_with(&packed.dir),
        Error::Io { path, .. } => path.starts_with(&packed.dir) && error.is_missing_file(),
        other => matches!(
            other,
            Error::MissingBase { .. } | Error::WrongBase { .. } | Error::NotFound { .. }
        ),
    };
    if !is_the_tarballs {
        return error;
    }
    let name = if packed.name.is_empty() { "." } else { &packed.name };
    Error::damaged_archive(error.to_string().replace(&*packed.dir.to_string_lossy(), name))
}

impl fmt::Debug for Archive<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Archive").finish_non_exhaustive()
    }
}

impl fmt::Debug for Unpacked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unpacked").field("path", &self.path).finish_non_exhaustive()
    }
}
