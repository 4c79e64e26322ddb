use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

use snapshot_format::{
    Hash, Version,
    incremental::TreeManifest,
    state_sync::{FORMAT, Item, StoreItem},
};

use super::{
    ExtensionItem, Source,
    chunks::Heading,
    items::{ItemReader, ItemWriter},
};
use crate::{
    Error, Options, RestoreReport, Result, SavedExtensions, Stage,
    disk::{self, Appender},
    error::IoContext,
    layer::FullWriter,
    limits::within,
    snapshot::{Description, dir, full_tree},
    state::{app_hash, check_store_name},
    transfer::new_db::{NewDb, check_app_hash, check_loads, check_vacant},
    tree::import_tree,
};

// Chains have dozens. Each one costs files and syncs, and only a few bytes of a hostile stream.
const MAX_STORES: usize = 10_000;
const MAX_EXTENSION_NAME_LEN: usize = 255;
/// Sei sends the rows of its FlatKV store as one more store, after the trees.
const FLATKV_STORES: [&str; 2] = ["flatkv", "evm_flatkv"];

/// Builds a new database in `target` from a state-sync snapshot, in bounded memory.
///
/// The stream is not trusted, and carries no app hash: compare the result with the chain's.
/// `target` must be missing or empty, and is left that way on failure, also if
/// the app hash is not the expected one. Of the options, `iavl_rules`, `at_version`,
/// `max_decompression_ratio`, `max_item_bytes`, `threads` and `on_progress` apply. With `archive`,
/// the database is an archive that begins at the snapshot's version.
pub fn import(
    source: Source<'_>,
    target: impl AsRef<Path>,
    expected_app_hash: Option<Hash>,
    options: Options,
) -> Result<RestoreReport> {
    import_as(Caller::Node, source, target.as_ref(), expected_app_hash, &options)
}

/// Who imports. That decides what a writer does with the directory, if the import is killed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::transfer) enum Caller {
    /// It starts empty, and asks its peers for another snapshot.
    Node,
    /// The writer is refused until the operator has run the restore again.
    Operator,
}

pub(in crate::transfer) fn import_as(
    caller: Caller,
    source: Source<'_>,
    target: &Path,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<RestoreReport> {
    let (report, format) = import_with_format(caller, source, target, expected_app_hash, options)?;
    if let Some(format) = format.filter(|&format| format < FORMAT && options.iavl_rules.is_none()) {
        tracing::warn!(
            "format {format} comes from Sei or an older SDK, but the database has the rules of iavl v1; if the chain uses iavl v0, restore it again with iavl-rules v0"
        );
    }
    Ok(report)
}

/// Also returns the format, if the source tells it.
pub(in crate::transfer) fn import_with_format(
    caller: Caller,
    source: Source<'_>,
    target: &Path,
    expected_app_hash: Option<Hash>,
    options: &Options,
) -> Result<(RestoreReport, Option<u32>)> {
    let (total, mut named_format) = (source.bytes, None);
    check_vacant(target)?;
    let (new, description, mut report) =
        source.read(options, |Heading { version, format }, items| {
            named_format = format;
            let new = match caller {
                Caller::Node => NewDb::begin_unmarked(target)?,
                Caller::Operator => NewDb::begin(target)?,
            };
            let staging = dir::staging(target, version);
            disk::create_dir(&staging)?;
            let (trees, next) = import_stores(items, &staging, version, options, total)?;
            let app_hash = app_hash(
                options.engine().kernel,
                trees.iter().map(|tree| (tree.name.as_str(), tree.root_hash)),
            );
            let extensions = next
                .map(|first| save_extensions(items, first, &staging, version, options))
                .transpose()?;
            check_app_hash(version, expected_app_hash, app_hash)?;
            let description = Description::full(
                version,
                version.saturating_add(1),
                Some(options.agree_on_rules(None)?),
                trees,
            );
            description.write(&staging)?;
            check_loads(target, &description)?;
            Ok((
                new,
                description,
                RestoreReport { version, app_hash, unverified_from: None, extensions },
            ))
        })?;
    if let Some(SavedExtensions { file: dump, .. }) = &mut report.extensions {
        let lasting = target.join(format!("extensions-{}.tar.gz", report.version));
        disk::rename(dump, &lasting)?;
        disk::sync_parent(dump)?;
        disk::sync_parent(&lasting)?;
        *dump = lasting;
    }
    new.finish(&description, options)?;
    Ok((report, named_format))
}

/// Returns the stores, and the item that follows them.
fn import_stores(
    items: &mut ItemReader<'_>,
    staging: &Path,
    version: Version,
    options: &Options,
    total: u64,
) -> Result<(Vec<TreeManifest>, Option<Item>)> {
    let mut trees: Vec<TreeManifest> = Vec::new();
    let mut next = items.next()?;
    while let Some(Item::Store(StoreItem { name })) = next {
        check_store_name(&name, trees.iter().map(|tree| tree.name.as_str()))
            .map_err(|error| Error::invalid_stream(format!("{:.400}", error.to_string())))?;
        // A real tree may have such a name too, so only a failure is put down to FlatKV.
        let refusal = |detail: String| match FLATKV_STORES.contains(&name.as_str()) {
            true => Error::invalid_stream(format!(
                "{detail}; this is Sei's FlatKV store, which is no IAVL tree, so memiavl cannot hold this chain's whole state"
            )),
            false => Error::invalid_stream(detail),
        };
        if trees.last().is_some_and(|last| last.name > name) {
            return Err(refusal(format!("store {name:?} is out of order")));
        }
        check_store_count(trees.len() + 1)?;
        let in_store = |error| match error {
            Error::InvalidStream { detail } => refusal(format!("in store {name:?}, {detail}")),
            other => other,
        };
        let mut after = None;
        let files = FullWriter::create(&staging.join(&name), None)?;
        let root_hash = import_tree(files, version, options.engine(), |intake| {
            let ended = items.read_nodes(|node| intake.push(node))?;
            options.observer.report(Stage::Importing, items.consumed(), total);
            Ok(ended.map_break(|item| after = item).is_break())
        });
        trees.push(full_tree(version, &name, root_hash.map_err(in_store)?, 0));
        next = after;
    }
    match next {
        Some(Item::Node(_)) => Err(Error::invalid_stream("a node comes before its store")),
        Some(Item::Extension(_)) if trees.is_empty() => {
            Err(Error::invalid_stream("it holds extensions, and no stores"))
        }
        next => Ok((trees, next)),
    }
}

fn check_store_count(count: usize) -> Result<()> {
    within("the number of stores", count as u64, MAX_STORES as u64)
}

fn save_extensions(
    items: &mut ItemReader<'_>,
    first: Item,
    staging: &Path,
    version: Version,
    options: &Options,
) -> Result<SavedExtensions> {
    let (stream, dump) = (staging.join("__extensions-stream"), staging.join("__extensions"));
    let (mut writer, mut names) =
        (ItemWriter::new(Appending(Appender::create(&stream)?), options), Vec::new());
    items.read_extensions(Some(first), |item| {
        if let ExtensionItem::Start { name, .. } = &item {
            if names.len() == MAX_STORES {
                return Err(Error::invalid_stream(format!(
                    "it has too many extensions: the limit is {MAX_STORES}"
                )));
            }
            if name.len() > MAX_EXTENSION_NAME_LEN {
                return Err(Error::invalid_stream(format!(
                    "an extension has too long a name: the limit is {MAX_EXTENSION_NAME_LEN} bytes"
                )));
            }
            names.push(name.clone());
        }
        writer.write(item.into_item()).map(drop)
    })?;
    let (_, metadata) = writer.finish(version)?;
    let mut file = Appending(Appender::create(&dump)?);
    metadata.write_archive(File::open(&stream).context("open", &stream)?, &mut file)?;
    file.0.sync()?;
    disk::remove_all(&stream)?;
    Ok(SavedExtensions { file: dump, names })
}

struct Appending(Appender);

impl Write for Appending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.append(bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_stores_pass_and_no_more() {
        check_store_count(10_000).unwrap();
        let refusal = check_store_count(10_001);
        assert!(matches!(refusal, Err(Error::Limit { actual: 10_001, max: 10_000, .. })));
    }
}
