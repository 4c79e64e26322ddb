mod config_file;

use snapshot_format::{
    Version,
    control::Control,
    settings::{BaseRule, IavlRules},
    state_sync::MAX_ITEM_LEN,
};

use crate::{
    DEFAULT_MAX_DECOMPRESSION_RATIO, Error, Progress, Result, SnapshotConfig, SyncMode,
    progress::Observer, sha::Kernel, state::check_store_names, tree::Engine, workers::Workers,
};

/// How to open a database. Each method sets one option; `docs/reference/configuration.md` has the table.
///
/// ```
/// use memiavl::{Options, SyncMode};
///
/// let options = Options::default()
///     .create_if_missing(true)
///     .sync(SyncMode::Background)
///     .merge_toml("[memiavl]\nsnapshot-interval = 500")?;
/// # Ok::<(), memiavl::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(crate) create_if_missing: bool,
    pub(crate) read_only: bool,
    pub(crate) stores: Vec<String>,
    pub(crate) initial_version: Option<Version>,
    pub(crate) iavl_rules: Option<IavlRules>,
    pub(crate) at_version: Option<Version>,
    pub(crate) rollback_to: Option<Version>,
    pub(crate) sync: SyncMode,
    pub(crate) log_segment_bytes: u64,
    pub(crate) inherit_settings: bool,
    pub(crate) full_interval: Option<Version>,
    pub(crate) incremental_interval: Option<Version>,
    pub(crate) incremental_trees: Option<Vec<String>>,
    pub(crate) base: Option<BaseRule>,
    pub(crate) writer_limit: Option<u32>,
    pub(crate) keep_recent: Option<u32>,
    pub(crate) keep_versions: Option<Version>,
    pub(crate) archive: bool,
    pub(crate) checkpoint_interval: Option<Version>,
    pub(crate) history_index: Option<bool>,
    pub(crate) defer_replay: Option<bool>,
    pub(crate) background_snapshots: bool,
    pub(crate) snapshot_bytes_per_second: u64,
    pub(crate) memory_budget: u64,
    pub(crate) recent_versions: usize,
    pub(crate) history_cache: usize,
    pub(crate) warm_up: bool,
    pub(crate) threads: bool,
    pub(crate) portable_hash: bool,
    pub(crate) max_decompression_ratio: u64,
    pub(crate) max_item_bytes: u64,
    pub(crate) observer: Observer,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create_if_missing: false,
            read_only: false,
            stores: Vec::new(),
            initial_version: None,
            iavl_rules: None,
            at_version: None,
            rollback_to: None,
            sync: SyncMode::default(),
            log_segment_bytes: 20 << 20,
            inherit_settings: false,
            full_interval: None,
            incremental_interval: None,
            incremental_trees: None,
            base: None,
            writer_limit: None,
            keep_recent: None,
            keep_versions: None,
            archive: false,
            checkpoint_interval: None,
            history_index: None,
            defer_replay: None,
            background_snapshots: true,
            snapshot_bytes_per_second: 0,
            memory_budget: Self::DEFAULT_MEMORY_BUDGET,
            recent_versions: 8,
            history_cache: 4,
            warm_up: false,
            threads: true,
            portable_hash: false,
            max_decompression_ratio: DEFAULT_MAX_DECOMPRESSION_RATIO,
            max_item_bytes: MAX_ITEM_LEN as u64,
            observer: Observer::default(),
        }
    }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $type:ty;)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: $type) -> Self {
            self.$name = $name.into();
            self
        }
    )*};
}

impl Options {
    pub(super) const DEFAULT_MEMORY_BUDGET: u64 = 2 << 30;

    setters! {
        /// Creates the database, and its directory, if there is none.
        create_if_missing: bool;
        /// Opens without the lock and changes no file, so it is safe beside a running writer.
        read_only: bool;
        /// The version of the first commit; 1 by default. Ignored once there is a commit.
        initial_version: Version;
        /// The rules of the chain. The database remembers them, and refuses others later.
        iavl_rules: IavlRules;
        /// Loads this version instead of the latest. Read-only handles only.
        at_version: Version;
        /// Rolls back to this version while opening, even if the latest one does not load.
        rollback_to: Version;
        /// When the log is synced; at every commit by default.
        sync: SyncMode;
        /// The size at which the log starts a new segment; 20 MiB by default.
        log_segment_bytes: u64;
        /// Takes the snapshot settings that are not set here from the last writer that committed,
        /// as a maintenance tool should. If there was none, prunes only if told what to keep.
        inherit_settings: bool;
        /// See [`SnapshotConfig::full_interval`].
        full_interval: Version;
        /// See [`SnapshotConfig::incremental_interval`].
        incremental_interval: Version;
        /// See [`SnapshotConfig::base`].
        base: BaseRule;
        /// See [`SnapshotConfig::writer_limit`].
        writer_limit: u32;
        /// See [`SnapshotConfig::keep_recent`].
        keep_recent: u32;
        /// See [`SnapshotConfig::keep_versions`].
        keep_versions: Version;
        /// Makes the database an archive, in which every version stays readable and provable.
        /// It remembers that, so `false` changes nothing; see [`Db::leave_archive`](crate::Db::leave_archive).
        archive: bool;
        /// An archive keeps the first snapshot of every so many versions, and remembers the number.
        /// A diff or an export replays the blocks since such a checkpoint. 0 means the default, 10,000.
        checkpoint_interval: Version;
        /// Whether the writer keeps the index by which old versions are read and proved without a
        /// replay, as by default. With `false` it deletes the index.
        history_index: bool;
        /// Lets a read-only handle open without a replay if the history index has its version.
        /// That is best for a few reads. By default it does so only with `at_version`.
        defer_replay: bool;
        /// Whether the database writes due snapshots on a thread of its own, as by default.
        /// If not, see [`Db::snapshot_due`](crate::Db::snapshot_due).
        background_snapshots: bool;
        /// Limits how fast a background snapshot is written; 0, the default, for no limit.
        /// Commits write faster than this where the memory budget needs it.
        snapshot_bytes_per_second: u64;
        /// A snapshot is due early when the nodes that are in no snapshot take this many bytes.
        /// Commits then slow down if necessary, to keep those nodes within twice the budget plus
        /// one block. 2 GiB by default; 0 for no budget.
        memory_budget: u64;
        /// How many versions before the latest stay in memory; 8 by default.
        recent_versions: usize;
        /// How many older versions, and how many single stores, stay in memory after a replay; 4 by
        /// default. Fewer of each stay if they take more than a quarter of the memory budget.
        history_cache: usize;
        /// Reads as much of the snapshot as fits in memory while opening, the top of each tree first.
        /// It checks the checksums of the files that it reads whole.
        warm_up: bool;
        /// With `false` the library starts no thread: all work is done within your calls.
        threads: bool;
        /// Hashes with the `sha2` crate alone, even where the interleaved kernel would run.
        portable_hash: bool;
        /// Refuses an archive or a backup that expands more than this many times; 0 for no limit.
        max_decompression_ratio: u64;
        /// Refuses to import or export a larger state-sync item; 0 for no limit. The default is the
        /// SDK's, 64,000,000. See [`Exporter::with_options`](crate::state_sync::Exporter::with_options).
        max_item_bytes: u64;
    }

    /// The stores that the first block adds. Ignored once there is a commit.
    pub fn stores(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.stores = names.into_iter().map(Into::into).collect();
        self.stores.sort();
        self
    }

    /// See [`SnapshotConfig::incremental_trees`].
    pub fn incremental_trees(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.incremental_trees = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Sets all snapshot settings at once.
    pub fn snapshot_config(self, config: SnapshotConfig) -> Self {
        self.full_interval(config.full_interval)
            .incremental_interval(config.incremental_interval)
            .incremental_trees(config.incremental_trees)
            .base(config.base)
            .writer_limit(config.writer_limit)
            .keep_recent(config.keep_recent)
            .keep_versions(config.keep_versions)
    }

    /// Sets a callback that receives the progress of long operations. It may run on any thread.
    pub fn on_progress(mut self, observe: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let contradictions = [
            (
                self.read_only && self.create_if_missing,
                "a read-only handle cannot create a database",
            ),
            (self.read_only && self.rollback_to.is_some(), "a read-only handle cannot roll back"),
            (
                !self.read_only && self.at_version.is_some(),
                "only a read-only handle can open at an old version; a writer must roll back instead",
            ),
            (
                !self.threads && self.sync == SyncMode::Background,
                "syncing in the background needs threads",
            ),
            (self.log_segment_bytes == 0, "a log segment needs at least one byte"),
        ];
        if let Some((_, why)) = contradictions.iter().find(|(holds, _)| *holds) {
            return Err(Error::invalid_options(why));
        }
        self.incremental_trees
            .iter()
            .flatten()
            .try_for_each(|name| check_store_names([name.as_str()]))?;
        check_store_names(self.stores.iter().map(String::as_str))
    }

    /// Refuses to take a lone snapshot for another version.
    pub(crate) fn check_is_version(&self, version: Version) -> Result<()> {
        let other = self.at_version.filter(|&requested| requested != version);
        other.map_or(Ok(()), |requested| {
            Err(Error::VersionUnavailable { requested, earliest: version, latest: version })
        })
    }

    pub(crate) fn agree_on_rules(&self, known: Option<IavlRules>) -> Result<IavlRules> {
        match (known, self.iavl_rules) {
            (Some(known), Some(asked)) if known != asked => Err(Error::invalid_options(format!(
                "this chain follows the rules of iavl {known}, not {asked}; leave iavl-rules unset"
            ))),
            _ => Ok(known.or(self.iavl_rules).unwrap_or_default()),
        }
    }

    pub(crate) fn engine(&self) -> Engine {
        Engine {
            kernel: if self.portable_hash { Kernel::Portable } else { Kernel::detect() },
            workers: Workers { threads: self.threads },
        }
    }

    pub(crate) fn says_what_to_keep(&self, control: &Control) -> bool {
        !self.inherit_settings
            || self.keep_recent.or(self.keep_versions).is_some()
            || control.snapshots.is_some()
    }

    /// The settings that are set here, over the remembered or default ones.
    pub(crate) fn snapshot_settings(&self, control: &Control) -> SnapshotConfig {
        let remembered = control.snapshots.clone().filter(|_| self.inherit_settings);
        let below = remembered.map(SnapshotConfig::from_stored).unwrap_or_default();
        SnapshotConfig {
            full_interval: self.full_interval.unwrap_or(below.full_interval),
            incremental_interval: self.incremental_interval.unwrap_or(below.incremental_interval),
            incremental_trees: self.incremental_trees.clone().unwrap_or(below.incremental_trees),
            base: self.base.unwrap_or(below.base),
            writer_limit: self.writer_limit.unwrap_or(below.writer_limit),
            keep_recent: self.keep_recent.unwrap_or(below.keep_recent),
            keep_versions: self.keep_versions.unwrap_or(below.keep_versions),
        }
    }
}
