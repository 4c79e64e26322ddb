//! Builds the files of a full store that Go does not write: `index`, `checksums` and `top`.

use std::{path::Path, sync::Arc};

use snapshot_format::checksums::LayerChecksums;

use super::search_index::{IndexWriter, Subtree};
use crate::{
    Result, disk,
    error::optional,
    layer::{
        Layer, Nodes, Origin, PostOrder, Visit, file,
        files::{checksums::TrailingCheck, top::TopWriter},
    },
    memory::{CacheUse, Region},
    simulation::Threshold,
    workers::Workers,
};

const KEYS_PER_STEP: Threshold<u64> = Threshold::new("keys indexed in a step", 1 << 13, 20);

fn lacks_index(full: &Layer) -> bool {
    !full.has_sums() || !full.is_indexed()
}

/// The work that [`rebuild_derived_files`] has for this layer, in keys; 0 if there is none.
pub(crate) fn lacks_derived_files(layer: &Layer) -> u64 {
    if !layer.is_full() {
        return 0;
    }
    let passes = u64::from(lacks_index(layer)) + u64::from(layer.lacks_top());
    passes * layer.extent().leaves.max(1) as u64
}

/// Writes those that a full layer was opened without. `advance` hears of the keys, and may end the
/// work with an error.
pub(crate) fn rebuild_derived_files(
    full: &Arc<Layer>,
    cache: CacheUse,
    advance: &dyn Fn(u64) -> Result<()>,
) -> Result<()> {
    let Some(origin) = full.origin() else { return Ok(()) };
    let (index_path, top_path) = (origin.dir.join(file::INDEX), origin.dir.join(file::TOP));
    if lacks_index(full) {
        let mut checksums = None;
        replace(&index_path, |staged| {
            checksums = Some(write_index(full, origin, staged, cache, advance)?);
            Ok(true)
        })?;
        let path = origin.dir.join(file::CHECKSUMS);
        checksums.iter().try_for_each(|checksums| disk::replace_record(&path, checksums))?;
    }
    if !full.has_top() && (full.lacks_top() || disk::exists(&top_path)?) {
        let index = optional(Region::map(&index_path))?.unwrap_or_default();
        replace(&top_path, |staged| {
            let mut top = TopWriter::new(staged.to_owned(), None);
            top.catch_up(&Layer { index, ..full.same_nodes() }, cache, advance)?;
            top.finish(full.extent().branches.try_into().unwrap_or(u32::MAX))
        })?;
    }
    Ok(())
}

/// `write` creates and syncs the file under another name, or returns that there is to be none.
fn replace(path: &Path, write: impl FnOnce(&Path) -> Result<bool>) -> Result<()> {
    let staged = disk::temporary(path);
    disk::remove_all(&staged)?;
    match write(&staged).inspect_err(|_| drop(disk::remove_all(&staged)))? {
        true => disk::rename(&staged, path)?,
        false => disk::remove_all(path)?,
    }
    disk::sync_parent(path)
}

fn write_index(
    full: &Arc<Layer>,
    origin: &Origin,
    path: &Path,
    cache: CacheUse,
    advance: &dyn Fn(u64) -> Result<()>,
) -> Result<LayerChecksums> {
    let (layers, workers) = (std::slice::from_ref(full), Workers { threads: false });
    let mut index = IndexWriter::create(path)?;
    let mut walk = PostOrder::new(layers, full.full_root()).with_cache_use(cache);
    // Sums that survive are kept: new ones would vouch for any damage since.
    let mut sums = match origin.checksums {
        Some(_) => TrailingCheck::default(),
        None => TrailingCheck::of_all(full, cache),
    };
    let (mut keys, per_step) = (0, KEYS_PER_STEP.get());
    while let Some(visit) = walk.next(layers, |_| true)? {
        let Visit::Leaf(leaf) = visit else {
            index.branch()?;
            continue;
        };
        index.subtree(layers.key(leaf)?, Subtree::leaf(layers.leaf(leaf)?.0.offset.get()));
        keys += 1;
        if keys == per_step {
            sums.catch_up(Some(walk.read_ahead()), workers, &mut { u64::MAX })?;
            advance(std::mem::take(&mut keys))?;
        }
    }
    sums.catch_up(None, workers, &mut { u64::MAX })?;
    advance(keys)?;
    let index = index.file.finish()?;
    let [branches, leaves, kvs] =
        [file::NODES, file::LEAVES, file::KVS].map(|name| sums.sum_of(name));
    let summed = LayerChecksums { root_hash: origin.id.checksum, branches, leaves, kvs, index };
    Ok(origin.checksums.clone().map_or(summed, |kept| LayerChecksums { index, ..kept }))
}
