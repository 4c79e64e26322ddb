use std::{
    io,
    panic::AssertUnwindSafe,
    path::{Path, PathBuf},
};

use snapshot_format::{FormatError, Hash, Version};

/// The result of most calls in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A result on the hot path, where the error must not widen the return value.
pub(crate) type BoxResult<T> = Result<T, Box<Error>>;

/// Why a call failed. Its message is meant for an operator.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let opened = memiavl::Db::open(&dir, memiavl::Options::default());
/// assert!(matches!(opened, Err(memiavl::Error::NotFound { .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // Each message shows what its fields mean.
pub enum Error {
    /// The operating system refused a file operation.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io { action: &'static str, path: PathBuf, cause: io::Error },

    /// Stored bytes are not what was written.
    #[error("{} is damaged: {detail}", path.display())]
    #[non_exhaustive]
    Corrupt { path: PathBuf, detail: String },

    /// A later release wrote this file.
    #[error(
        "{} has format {found} and this release reads up to format {supported}; upgrade memiavl",
        path.display()
    )]
    #[non_exhaustive]
    NewerFormat { path: PathBuf, found: u32, supported: u32 },

    /// An incremental snapshot needs files that are missing.
    #[error(
        "{} needs {}, which is missing; put the missing directory back, run `memiavl repair`, or restore from a backup",
        path.display(), base.display()
    )]
    #[non_exhaustive]
    MissingBase { path: PathBuf, base: PathBuf },

    /// An incremental snapshot needs files that have been replaced.
    #[error(
        "{} was written on another {}; restore the base that it was written with, run `memiavl repair`, or restore from a backup",
        path.display(), base.display()
    )]
    #[non_exhaustive]
    WrongBase { path: PathBuf, base: PathBuf },

    /// The snapshot is pruned, and keeps only the stores that later snapshots need.
    #[error("{} is pruned and keeps only the stores that later snapshots need; name a later snapshot", path.display())]
    #[non_exhaustive]
    Trimmed { path: PathBuf },

    /// The directory holds no database.
    #[error("there is no database in {}: it has no snapshot-N directory", path.display())]
    #[non_exhaustive]
    NotFound { path: PathBuf },

    /// The directory for a new database already contains files.
    #[error("{} is not empty; name a new or empty directory", path.display())]
    #[non_exhaustive]
    NotEmpty { path: PathBuf },

    /// Another writer has the database open.
    #[error("{} is locked by another writer; stop that process first", path.display())]
    #[non_exhaustive]
    Locked { path: PathBuf },

    /// The call needs to write, but the handle is read-only.
    #[error("the database is open read-only")]
    ReadOnly,

    /// The options contradict each other or the database.
    #[error("invalid options: {detail}")]
    #[non_exhaustive]
    InvalidOptions { detail: String },

    /// The name cannot be a store's directory.
    #[error("{name:?} cannot name a store: {reason}")]
    #[non_exhaustive]
    InvalidStoreName { name: String, reason: String },

    /// No store has this name.
    #[error("there is no store {name:?}; the stores are {known:?}")]
    #[non_exhaustive]
    UnknownStore { name: String, known: Vec<String> },

    /// A store already has this name.
    #[error("store {name:?} already exists")]
    #[non_exhaustive]
    StoreExists { name: String },

    /// The log replays a block's upgrades first, so they must come first.
    #[error("stores must be added, renamed and deleted before a block's first write")]
    UpgradeAfterEdit,

    /// The state that the fork was taken from has changed.
    #[error("the fork is stale: the state that it was taken from has changed; take a new fork")]
    StaleFork,

    /// A nested fork lacks its parent's writes, so it cannot be committed.
    #[error(
        "this fork was taken from another fork; merge it into its parent, and commit the parent"
    )]
    NestedFork,

    /// Another handle has rolled the database back, so this handle's history is out of date.
    #[error("the database has been rolled back since this handle loaded it; catch up or reopen")]
    RolledBack,

    /// The version is pruned or not yet committed.
    #[error("version {requested} is not available; the database has {earliest} to {latest}")]
    #[non_exhaustive]
    VersionUnavailable { requested: Version, earliest: Version, latest: Version },

    /// The log no longer reaches back to this block.
    #[error("block {requested} is not in the log, which starts at version {earliest}")]
    #[non_exhaustive]
    BlocksUnavailable { requested: Version, earliest: Version },

    /// The input is larger than the formats allow.
    #[error("{what} would be {actual}, and the limit is {max}")]
    #[non_exhaustive]
    Limit { what: &'static str, actual: u64, max: u64 },

    /// The state is not the one that the caller expected.
    #[error("the app hash at version {version} is {actual}, not {expected}")]
    #[non_exhaustive]
    AppHashMismatch { version: Version, expected: Hash, actual: Hash },

    /// ICS-23 cannot express this claim.
    #[error("ICS-23 cannot prove this: {reason}")]
    #[non_exhaustive]
    Unprovable { reason: &'static str },

    /// The proof does not hold.
    #[error("the proof does not hold: {reason}")]
    #[non_exhaustive]
    InvalidProof { reason: &'static str },

    /// A state-sync snapshot is not what its format allows.
    #[error("the state-sync snapshot is invalid: {detail}")]
    #[non_exhaustive]
    InvalidStream { detail: String },

    /// A node stream is no IAVL tree, or not the expected one.
    #[error("the nodes of store {store:?} are not the expected tree: {detail}")]
    #[non_exhaustive]
    InvalidNodes { store: String, detail: String },

    /// An archive is cut short, or it or the database in it is not what was packed.
    #[error("the archive is damaged: {detail}")]
    #[non_exhaustive]
    DamagedArchive { detail: String },

    /// A file is no archive, or does not hold exactly one database that is safe to unpack.
    #[error("the archive cannot be used: {detail}")]
    #[non_exhaustive]
    UnusableArchive { detail: String },

    /// The caller's writer refused a state-sync stream.
    #[error("cannot write the state-sync snapshot: {cause}")]
    #[non_exhaustive]
    StreamOutput { cause: io::Error },

    /// An earlier error prevents more writes through this handle or fork.
    #[error("an earlier error stops further writes ({cause}); reopen the database to recover")]
    #[non_exhaustive]
    Poisoned { cause: String },

    /// A check of the library's own work has failed, and the result was not used.
    #[error(
        "an internal check failed: {detail}; run `memiavl verify`, and if it finds no damage, report this as a bug"
    )]
    #[non_exhaustive]
    Internal { detail: String },

    /// A snapshot cannot be started by hand while another one is being written.
    #[error("the snapshot at version {version} is still being written; finish or cancel it first")]
    #[non_exhaustive]
    SnapshotRunning { version: Version },

    /// The snapshot job has failed; the call that hit the error returned it.
    #[error("the snapshot at version {version} failed: {cause}")]
    #[non_exhaustive]
    SnapshotFailed { version: Version, cause: String },

    /// The work was cancelled, by the caller, a rollback or closing the database.
    #[error("the work was cancelled")]
    Cancelled,

    /// A rollback would delete a pinned snapshot.
    #[error("the snapshot at version {version} is pinned; drop the pin first")]
    #[non_exhaustive]
    Pinned { version: Version },

    /// The directory or bucket of the backups refused a request, or could not be reached.
    #[error("cannot {action} {url}: {cause}; {advice}")]
    #[non_exhaustive]
    BackupStore { action: &'static str, url: String, cause: String, advice: &'static str },

    /// An expiry cannot run at the same time as a backup or another expiry.
    #[error(
        "{work} is running; try again when it ends. If it was killed, wait 10 minutes or delete {lease}"
    )]
    #[non_exhaustive]
    BackupBusy { work: &'static str, lease: String },

    /// No backup at the URL matches the request.
    #[error("{url} has no {wanted}; `memiavl backups` lists what is there")]
    #[non_exhaustive]
    NoBackup { url: String, wanted: String },

    /// The database has another history than the mirror. `last_common` is the last version of both.
    #[error("{} has diverged from {url} by version {version}; {}", path.display(), way_out(*last_common))]
    #[non_exhaustive]
    Diverged { path: PathBuf, url: String, version: Version, last_common: Option<Version> },
}

fn way_out(last_common: Option<Version>) -> String {
    let step = match last_common {
        Some(version) => {
            format!("run `memiavl rollback` to version {version}, where they agree, and pull again")
        }
        None => {
            "restore a new database from it, since no version was found at which they agree".into()
        }
    };
    format!("if the mirror is right, {step}")
}

impl Error {
    #[cold]
    pub(crate) fn corrupt(path: impl Into<PathBuf>, detail: impl ToString) -> Self {
        Self::Corrupt { path: path.into(), detail: detail.to_string() }
    }

    /// Something that the code guarantees does not hold.
    #[cold]
    pub(crate) fn bug(detail: impl ToString) -> Self {
        Self::Internal { detail: detail.to_string() }
    }

    #[cold]
    pub(crate) fn invalid_stream(detail: impl ToString) -> Self {
        Self::InvalidStream { detail: detail.to_string() }
    }

    #[cold]
    pub(crate) fn wrong_root(found: Hash, expected: Hash) -> Self {
        Self::invalid_stream(format!("its root is {found}, and not {expected}"))
    }

    /// For an error from reading a node stream, and not a state-sync snapshot.
    pub(crate) fn in_nodes_of(self, store: &str) -> Self {
        match self {
            Self::InvalidStream { detail } => Self::InvalidNodes { store: store.into(), detail },
            other => other,
        }
    }

    /// For an error from replaying what `log` holds.
    pub(crate) fn in_shape_from(self, log: &Path) -> Self {
        match self {
            Self::InvalidStream { detail } => Self::corrupt(
                log,
                format!(
                    "a tree in it does not fit the one before: {detail}; `memiavl verify` shows which file is damaged"
                ),
            ),
            other => other,
        }
    }

    #[cold]
    pub(crate) fn damaged_archive(detail: impl ToString) -> Self {
        Self::DamagedArchive { detail: detail.to_string() }
    }

    #[cold]
    pub(crate) fn unusable_archive(detail: impl ToString) -> Self {
        Self::UnusableArchive { detail: detail.to_string() }
    }

    #[cold]
    pub(crate) fn invalid_options(detail: impl ToString) -> Self {
        Self::InvalidOptions { detail: detail.to_string() }
    }

    pub(crate) fn stream_output(cause: io::Error) -> Self {
        Self::StreamOutput { cause }
    }

    /// Whether the process lacks memory or file descriptors. That says nothing about any file,
    /// and may pass.
    pub(crate) fn is_shortage(&self) -> bool {
        self.lacks_descriptors()
            || matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::OutOfMemory)
    }

    /// Only opening a file fails so, and then nothing was written or synced.
    pub(crate) fn lacks_descriptors(&self) -> bool {
        let Self::Io { cause, .. } = self else { return false };
        matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
    }

    pub(crate) fn is_permission_denied(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::PermissionDenied)
    }

    pub(crate) fn is_missing_file(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

impl From<Box<Error>> for Error {
    fn from(boxed: Box<Error>) -> Self {
        *boxed
    }
}

/// The start of a key, for a message.
pub(crate) fn shown_key(key: &[u8]) -> String {
    const_hex::encode(&key[..key.len().min(64)]) + if key.len() > 64 { "..." } else { "" }
}

/// An error that an iterator has met before its first item.
#[derive(Default)]
pub(crate) struct Failure(AssertUnwindSafe<Option<Box<Error>>>);

impl Failure {
    pub(crate) fn split<T>(result: Result<T>, instead: T) -> (T, Self) {
        match result {
            Ok(value) => (value, Self::default()),
            Err(error) => (instead, Self(AssertUnwindSafe(Some(error.into())))),
        }
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Option<Error> {
        self.0.take().map(|error| *error)
    }
}

/// Adds the file that an I/O error concerns.
pub(crate) trait IoContext<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { action, path: path.to_owned(), cause })
    }
}

/// Adds the file that a format error concerns.
pub(crate) trait InFile<T> {
    fn in_file(self, path: &Path) -> Result<T>;
}

impl<T> InFile<T> for Result<T, FormatError> {
    fn in_file(self, path: &Path) -> Result<T> {
        self.map_err(|error| match error {
            FormatError::Malformed(detail) => Error::corrupt(path, detail),
            FormatError::Newer { found, supported } => {
                Error::NewerFormat { path: path.to_owned(), found, supported }
            }
        })
    }
}

/// Turns "no such file" into `None`.
pub(crate) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_missing_file() => Ok(None),
        other => other.map(Some),
    }
}

/// Sets damage apart from other errors, such as a refused permission, for which nothing may be dropped.
pub(crate) fn separate_damage<T>(result: Result<T>) -> Result<Result<T>> {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound};
    match &result {
        Err(Error::Io { cause, .. })
            if [NotFound, IsADirectory, NotADirectory].contains(&cause.kind()) =>
        {
            Ok(result)
        }
        Ok(_)
        | Err(
            Error::Corrupt { .. }
            | Error::MissingBase { .. }
            | Error::WrongBase { .. }
            | Error::Trimmed { .. }
            | Error::Limit { .. },
        ) => Ok(result),
        Err(_) => result.map(Ok),
    }
}

/// Turns damage into `None`.
pub(crate) fn none_if_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    separate_damage(result).map(Result::ok)
}
