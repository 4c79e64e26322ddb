//! Opens a layer from the files that cannot be derived, and derives the others anew.

use std::{path::PathBuf, sync::Arc};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
    envelope::Envelope,
    full::encode_store_metadata,
    incremental::LayerId,
};

use crate::{
    Result, disk,
    error::{InFile, none_if_damaged},
    layer::{
        Layer, LayerPosition, NodeRef, Origin, branch_file, check_full_sizes, file, has_sound_top,
        map_files_that_exist, rebuild_derived_files, sum_of_file,
    },
    limits::narrow,
    memory::CacheUse,
    sha,
};

/// A file that can be derived, and is not as it should be.
#[derive(Clone)]
pub(super) enum FileRebuild {
    Write(PathBuf, Vec<u8>),
    /// The `index`, `checksums` and `top` in this directory, of this full layer.
    Derived(PathBuf, Arc<Layer>),
    /// An optional file that is damaged, and that nothing can replace.
    Remove(PathBuf),
}

impl FileRebuild {
    pub(super) fn unless_there(path: PathBuf, bytes: Vec<u8>) -> Result<Option<Self>> {
        let is_there =
            none_if_damaged(disk::read_small(&path))?.is_some_and(|found| found == bytes);
        Ok((!is_there).then_some(Self::Write(path, bytes)))
    }

    pub(super) fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Write(path, _) | Self::Remove(path) => vec![path.clone()],
            Self::Derived(dir, _) => {
                let top = Some(dir.join(file::TOP)).filter(|top| top.exists());
                [dir.join(file::CHECKSUMS), dir.join(file::INDEX)].into_iter().chain(top).collect()
            }
        }
    }

    pub(super) fn carry_out(&self) -> Result<()> {
        match self {
            Self::Write(path, bytes) => {
                path.parent().map(disk::ensure_dir).transpose()?;
                disk::replace(path, bytes)
            }
            Self::Derived(_, layer) => rebuild_derived_files(layer, CacheUse::Keep, &|_| Ok(())),
            Self::Remove(path) => disk::remove_all(path).and_then(|()| disk::sync_parent(path)),
        }
    }
}

/// Its origin has the checksum that its nodes give it, whatever any other file says.
pub(super) fn open_bare(
    dir: PathBuf,
    version: Version,
    store: &str,
    is_full: bool,
) -> Result<Layer> {
    let mut layer = map_files_that_exist(&dir, is_full)?;
    let (checksum, checksums) = if is_full {
        (check_full_sizes(&layer, &dir)?, None)
    } else {
        let branches = narrow("the node count of one layer", layer.extent().branches as u64)?;
        let last_branch = branches.checked_sub(1);
        let root =
            NodeRef::new(LayerPosition::BOTTOM, last_branch.is_none(), last_branch.unwrap_or(0));
        let root_hash = layer.hash(root).map_or(Hash::EMPTY, |hash| (*hash).into());
        let checksums = layer.sums(root_hash, FileSum::default())?;
        (sha::digest(&[&checksums.encode().in_file(&dir)?]).into(), Some(checksums))
    };
    let id = LayerId { version, store: store.to_owned(), checksum };
    layer.set_origin(Origin { dir, id, checksums });
    Ok(layer)
}

/// Lets a damaged layer stand in a tree, which may not reach the damage.
pub(super) fn assume_id(layer: &mut Layer, id: &LayerId) {
    if let Some(origin) = layer.origin().cloned() {
        layer.set_origin(Origin { id: id.clone(), ..origin });
    }
}

/// What the directory of a bare layer lacks. Only for one whose nodes are sound.
pub(super) fn needed_rebuilds(layer: &Arc<Layer>) -> Result<Vec<FileRebuild>> {
    let Some(Origin { dir, id, checksums }) = layer.origin() else { return Ok(Vec::new()) };
    let (sums_path, index_path) = (dir.join(file::CHECKSUMS), dir.join(file::INDEX));
    let mut rebuilds = Vec::new();
    for path in [branch_file(layer.is_full()), file::LEAVES, file::KVS].map(|name| dir.join(name)) {
        // The nodes are sound without it, so it was empty.
        if !disk::exists(&path)? {
            rebuilds.push(FileRebuild::Write(path, Vec::new()));
        }
    }
    if let Some(of_delta) = checksums {
        let bytes = of_delta.encode().in_file(dir)?;
        rebuilds.extend(FileRebuild::unless_there(sums_path, bytes)?);
        return Ok(rebuilds);
    }
    let metadata = encode_store_metadata(id.version);
    rebuilds.extend(FileRebuild::unless_there(dir.join(file::METADATA), metadata)?);
    // Go writes neither.
    if disk::exists(&sums_path)? || disk::exists(&index_path)? {
        let recorded = none_if_damaged(disk::read_record::<LayerChecksums>(&sums_path))?;
        let index = none_if_damaged(sum_of_file(&index_path))?;
        let actual = index.map(|index| layer.sums(id.checksum, index)).transpose()?;
        let is_sound = recorded.is_some()
            && recorded == actual
            && (!disk::exists(&dir.join(file::TOP))?
                || none_if_damaged(has_sound_top(layer))? == Some(true));
        if !is_sound {
            rebuilds.push(FileRebuild::Derived(dir.clone(), layer.clone()));
        }
    }
    Ok(rebuilds)
}
