//! Opening the directory of one store as a layer, in time that does not depend on its size.

pub(super) mod checksums;
pub(super) mod origin;
pub(super) mod read_ahead;
pub(super) mod requests;
pub(super) mod top;
pub(super) mod usage;

use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
    envelope::Envelope,
    full::{LeafRecord, NodeRecord, decode_store_metadata, encode_store_metadata},
    incremental::LayerId,
};

use super::{FileCheck, Layer, Origin, branch_file, file};
use crate::{
    Error, Result, disk,
    error::{InFile, optional},
    memory::{CacheUse, Region},
    sha,
};

/// Opens a store in Go's format, in the snapshot of `version`.
pub(crate) fn open_full(dir: PathBuf, version: Version, store: &str) -> Result<Layer> {
    let metadata = dir.join(file::METADATA);
    let stated = decode_store_metadata(&disk::read_small(&metadata)?).in_file(&metadata)?;
    if stated != version {
        return Err(Error::corrupt(metadata, format!("it says version {stated}, not {version}")));
    }
    let mut layer = map_files(&dir, true)?;
    let root_hash = check_full_sizes(&layer, &dir)?;
    // Both extra files can be derived, so a damaged or outdated one is only done without.
    let checksums = match disk::read_record::<LayerChecksums>(&dir.join(file::CHECKSUMS)) {
        Err(Error::Corrupt { .. }) => None,
        other => optional(other)?.filter(|checksums| checksums.root_hash == root_hash),
    };
    if let Some(checksums) = &checksums {
        layer.index = optional(Region::map(&dir.join(file::INDEX)))?.unwrap_or_default();
        if layer.index.len() as u64 != checksums.index.len || !layer.is_indexed() {
            layer.index = Region::default();
        } else {
            layer.open_top(&dir)?;
        }
    }
    let id = LayerId { version, store: store.to_owned(), checksum: root_hash };
    layer.origin = Some(Box::new(Origin { dir, id, checksums }));
    Ok(layer)
}

pub(crate) fn open_delta(dir: PathBuf, version: Version, store: &str) -> Result<Layer> {
    let path = dir.join(file::CHECKSUMS);
    let bytes = disk::read_small(&path)?;
    let checksums = Some(LayerChecksums::decode(&bytes).in_file(&path)?);
    let id = LayerId { version, store: store.to_owned(), checksum: sha::digest(&[&bytes]).into() };
    let mut layer = map_files(&dir, false)?;
    layer.origin = Some(Box::new(Origin { dir, id, checksums }));
    for (name, bytes, sum) in layer.mapped_files() {
        if let Some(sum) = sum.filter(|sum| sum.len != bytes.len() as u64) {
            return Err(Error::corrupt(
                layer.path_of(name),
                format!("it has {} bytes, not {}", bytes.len(), sum.len),
            ));
        }
    }
    Ok(layer)
}

fn map_files(dir: &Path, is_full: bool) -> Result<Layer> {
    map_with(dir, is_full, Region::map)
}

/// Takes a missing file for an empty one, which many ways of copying leave out.
pub(crate) fn map_files_that_exist(dir: &Path, is_full: bool) -> Result<Layer> {
    map_with(dir, is_full, |path| Ok(optional(Region::map(path))?.unwrap_or_default()))
}

fn map_with(dir: &Path, is_full: bool, map: fn(&Path) -> Result<Region>) -> Result<Layer> {
    Ok(Layer {
        branches: map(&dir.join(branch_file(is_full)))?,
        leaves: map(&dir.join(file::LEAVES))?,
        kvs: map(&dir.join(file::KVS))?,
        is_full,
        is_mapped: true,
        ..Layer::default()
    })
}

/// Checks that the three files belong together, and returns the root hash.
pub(crate) fn check_full_sizes(layer: &Layer, dir: &Path) -> Result<Hash> {
    let leaves = layer.extent().leaves;
    let disagree = |name: &str, len: usize| {
        let detail =
            format!("its {len} bytes do not fit the {} bytes of leaves", layer.leaves.len());
        Err(Error::corrupt(dir.join(name), detail))
    };
    if !layer.leaves.len().is_multiple_of(size_of::<LeafRecord>()) {
        return Err(Error::corrupt(dir.join(file::LEAVES), "it ends within a record"));
    }
    let Ok(count) = u32::try_from(leaves) else {
        return Err(Error::corrupt(
            dir.join(file::LEAVES),
            "it has more keys than a store may have",
        ));
    };
    if layer.branches.len() != leaves.saturating_sub(1) * size_of::<NodeRecord>() {
        return disagree(file::NODES, layer.branches.len());
    }
    let last_leaf = count.checked_sub(1).and_then(|last| layer.leaf(last));
    if last_leaf.map_or(Some(0), |leaf| leaf.pair_end(&layer.kvs)) != Some(layer.kvs.len() as u64) {
        return disagree(file::KVS, layer.kvs.len());
    }
    Ok(layer
        .full_root()
        .and_then(|root| layer.hash(root))
        .map_or(Hash::EMPTY, |hash| (*hash).into()))
}

/// Makes `dir` a store of the snapshot of `version` that shares this full layer's files.
pub(crate) fn link_into(
    layer: &Layer,
    origin: &Origin,
    dir: &Path,
    version: Version,
) -> Result<()> {
    disk::create_dir(dir)?;
    let extras = [
        (file::CHECKSUMS, origin.checksums.is_some()),
        (file::INDEX, origin.checksums.is_some() && layer.is_indexed()),
        (file::TOP, layer.has_top()),
    ];
    let extras = extras.into_iter().filter_map(|(name, present)| present.then_some(name));
    for name in [file::NODES, file::LEAVES, file::KVS].into_iter().chain(extras) {
        disk::hard_link(&origin.dir.join(name), &dir.join(name))?;
    }
    disk::write_new(&dir.join(file::METADATA), &encode_store_metadata(version))?;
    disk::sync_dir(dir)
}

/// Writes `checksums` and syncs the directory. Returns the hash of that file.
pub(super) fn finish_dir(dir: &Path, checksums: &LayerChecksums) -> Result<Hash> {
    let path = dir.join(file::CHECKSUMS);
    let bytes = checksums.encode().in_file(&path)?;
    disk::write_new(&path, &bytes)?;
    disk::sync_dir(dir)?;
    Ok(sha::digest(&[&bytes]).into())
}

pub(crate) fn sum_of_file(path: &Path) -> Result<FileSum> {
    FileCheck::unrecorded(&Region::map(path)?, path.to_owned(), CacheUse::Keep).finish()
}
