//! Options from TOML: a file of ours, or a node's `app.toml`.

use serde::{Deserialize, de::DeserializeOwned};
use toml::{Table, Value};

use crate::{Error, Options, Result, SnapshotConfig, SyncMode, size::read_size};

type Setter = fn(Options, Value) -> Result<Options, String>;

fn parsed<T: DeserializeOwned>(value: Value) -> Result<T, String> {
    // Nodes take numbers and booleans in quotes, and their own templates write some so.
    let unquoted = value.as_str().map(str::trim).and_then(|text| {
        text.parse().map(Value::Integer).or(text.parse().map(Value::Boolean)).ok()
    });
    let value = unquoted.unwrap_or(value);
    let read = |value: Value| {
        value.try_into().map_err(|error: toml::de::Error| error.message().trim_end().to_owned())
    };
    // Only a string gets an error that lists a setting's names.
    read(value.clone()).or_else(|why| match why.contains("unit variant") {
        true => read(Value::String(value.to_string())),
        false => Err(why),
    })
}

/// A number of bytes, or a size such as "1GiB".
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Size(u64);

impl TryFrom<Value> for Size {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| read_size(&value.to_string()), read_size).map(Self)
    }
}

macro_rules! keys {
    ($($key:literal => $set:expr,)*) => {
        &[$(($key, |options, value| Ok(($set)(options, parsed(value)?))),)*]
    };
}

const CRONOS_KEYS: &[(&str, Setter)] = keys! {
    "snapshot-interval" => |options: Options, interval| match interval {
        0 => options.incremental_interval(SnapshotConfig::default().incremental_interval),
        _ => options.incremental_interval(interval),
    },
    "snapshot-keep-recent" => Options::keep_recent,
    "snapshot-writer-limit" => |options: Options, limit: i32| options.writer_limit(limit.max(0).unsigned_abs()),
    // Cronos's default is 0, which must not give up durability unasked.
    "async-commit-buffer" => |options: Options, size: i64| options.sync(if size > 0 { SyncMode::Background } else { SyncMode::EveryCommit }),
    // The node decides whether to use the store; reads always borrow, and need no cache.
    "enable" => |options, _: bool| options,
    "zero-copy" => |options, _: bool| options,
    "cache-size" => |options, _: i64| options,
};

const OWN_KEYS: &[(&str, Setter)] = keys! {
    "full-interval" => Options::full_interval,
    "incremental-interval" => Options::incremental_interval,
    "incremental-trees" => |options: Options, names: Vec<String>| options.incremental_trees(names),
    "base" => Options::base,
    "writer-limit" => Options::writer_limit,
    "keep-recent" => Options::keep_recent,
    "keep-versions" => Options::keep_versions,
    "archive" => Options::archive,
    "checkpoint-interval" => Options::checkpoint_interval,
    "history-index" => Options::history_index,
    "iavl-rules" => Options::iavl_rules,
    "sync" => Options::sync,
    "log-segment-bytes" => |options: Options, Size(bytes)| options.log_segment_bytes(bytes),
    "background-snapshots" => Options::background_snapshots,
    "snapshot-bytes-per-second" => |options: Options, Size(bytes)| options.snapshot_bytes_per_second(bytes),
    "memory-budget" => |options: Options, Size(bytes)| options.memory_budget(bytes),
    "recent-versions" => Options::recent_versions,
    "history-cache" => Options::history_cache,
    "warm-up" => Options::warm_up,
    "threads" => Options::threads,
    "max-decompression-ratio" => Options::max_decompression_ratio,
    "max-item-bytes" => |options: Options, Size(bytes)| options.max_item_bytes(bytes),
    "portable-hash" => Options::portable_hash,
    // Only the Cosmos SDK store acts on these.
    "query-timeout-ms" => |options, _: u32| options,
    "sdk-branches" => |options, _: bool| options,
};

/// Keys and tables of which every node's `app.toml` has some.
const NODE_KEYS: [&str; 10] = [
    "minimum-gas-prices",
    "pruning",
    "halt-height",
    "min-retain-blocks",
    "iavl-cache-size",
    "telemetry",
    "api",
    "grpc",
    "state-sync",
    "state-commit",
];

/// A node's `app.toml` without `[memiavl]` sets nothing, unless it looks like an attempt to.
fn check_sets_nothing(app_toml: &Table) -> Result<()> {
    let is_meant_for_us = |(key, value): &(&String, &Value)| {
        let name = key.to_lowercase().replace('_', "-");
        let is_like = |known: &str| strsim::damerau_levenshtein(known, &name) <= known.len() / 6;
        match value.is_table() {
            true => strsim::damerau_levenshtein("memiavl", &name) <= 2,
            false => CRONOS_KEYS.iter().chain(OWN_KEYS).any(|(known, _)| is_like(known)),
        }
    };
    if let Some((key, _)) = app_toml.iter().find(is_meant_for_us) {
        return Err(Error::invalid_options(format!(
            "unknown key {key:?} at the top of a node's app.toml; the settings belong under [memiavl]"
        )));
    }
    tracing::warn!("the app.toml has no [memiavl] table, so it sets nothing");
    Ok(())
}

impl Options {
    /// Sets the options that a TOML document names, in its `[memiavl]` table or, if it has none,
    /// at its top. Cronos's key names are understood, and our names override them.
    /// An unknown key is an error. A node's `app.toml` without that table sets nothing.
    pub fn merge_toml(mut self, text: &str) -> Result<Self> {
        let mut document: Table = text.parse().map_err(|error: toml::de::Error| {
            Error::invalid_options(error.to_string().trim_end())
        })?;
        let (table, place) = match document.remove("memiavl") {
            Some(Value::Table(table)) => {
                let is_ours =
                    |key: &&String| OWN_KEYS.iter().any(|(own, _)| *own == key.replace('_', "-"));
                for key in document.keys().filter(is_ours) {
                    tracing::warn!("{key} stands above [memiavl] in the file, so it is ignored");
                }
                (table, "in [memiavl]")
            }
            Some(_) => {
                return Err(Error::invalid_options("memiavl must be a table, written [memiavl]"));
            }
            None if NODE_KEYS.iter().any(|key| document.contains_key(*key)) => {
                return check_sets_nothing(&document).map(|()| self);
            }
            None => (document, "at the top of a file without [memiavl]"),
        };
        let known = || CRONOS_KEYS.iter().chain(OWN_KEYS);
        let mut settings: Vec<(usize, String, &Setter, Value)> = Vec::new();
        for (key, value) in table {
            let name = key.replace('_', "-");
            let Some((rank, (_, set))) = known().enumerate().find(|(_, (known, _))| *known == name)
            else {
                let nearest = known()
                    .map(|(known, _)| (strsim::jaro(known, &name), known))
                    .max_by(|a, b| a.0.total_cmp(&b.0));
                let hint = nearest
                    .filter(|(likeness, _)| *likeness > 0.8)
                    .map(|(_, known)| format!("; did you mean {known:?}?"));
                let hint = value
                    .is_table()
                    .then(|| "; the settings belong under [memiavl]".into())
                    .or(hint);
                return Err(Error::invalid_options(format!(
                    "unknown key {key:?} {place}{}",
                    hint.unwrap_or_default()
                )));
            };
            if settings.iter().any(|(other, ..)| *other == rank) {
                return Err(Error::invalid_options(format!("{name} is set twice")));
            }
            settings.push((rank, key, set, value));
        }
        settings.sort_by_key(|(rank, ..)| *rank);
        for (_, key, set, value) in settings {
            self =
                set(self, value).map_err(|why| Error::invalid_options(format!("{key}: {why}")))?;
        }
        Ok(self)
    }
}
