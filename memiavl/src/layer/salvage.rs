//! Opens a layer from the files that cannot be derived, and derives the others anew.

use std::{path::PathBuf, sync::Arc};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
    envelope::Envelope,
    full::encode_store_metadata,
    incremental::LayerId,
};

use super::{Layer, LayerPosition, NodeRef, Origin, Region, file, rebuild_sidecars};
use crate::{
    Result, disk,
    error::{InFile, undamaged},
    limits::narrow,
    sha,
};

/// A file that can be derived, and is not as it should be.
#[derive(Clone)]
pub(crate) enum Mend {
    Write(PathBuf, Vec<u8>),
    /// The `index` and `checksums` in this directory, of this full layer.
    Sidecars(PathBuf, Arc<Layer>),
}

impl Mend {
    pub(crate) fn unless_there(path: PathBuf, bytes: Vec<u8>) -> Result<Option<Self>> {
        let is_there = undamaged(disk::read_small(&path))?.is_some_and(|found| found == bytes);
        Ok((!is_there).then_some(Self::Write(path, bytes)))
    }

    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Write(path, _) => vec![path.clone()],
            Self::Sidecars(dir, _) => vec![dir.join(file::CHECKSUMS), dir.join(file::INDEX)],
        }
    }

    pub(crate) fn carry_out(&self) -> Result<()> {
        match self {
            Self::Write(path, bytes) => disk::replace(path, bytes),
            Self::Sidecars(_, layer) => rebuild_sidecars(std::slice::from_ref(layer)).map(drop),
        }
    }
}

impl Layer {
    /// Its origin has the checksum that its nodes give it, whatever any other file says.
    pub(crate) fn open_bare(
        dir: PathBuf,
        version: Version,
        store: &str,
        is_full: bool,
    ) -> Result<Self> {
        let mut layer = Self::map(&dir, is_full)?;
        let (checksum, checksums) = if is_full {
            (layer.check_full_sizes(&dir)?, None)
        } else {
            let branches = narrow("the node count of one layer", layer.extent().branches as u64)?;
            let last_branch = branches.checked_sub(1);
            let root = NodeRef::new(
                LayerPosition::BOTTOM,
                last_branch.is_none(),
                last_branch.unwrap_or(0),
            );
            let root_hash = layer.hash(root).map_or(Hash::EMPTY, |hash| (*hash).into());
            let checksums = layer.sums(root_hash, FileSum::default());
            (sha::digest(&[&checksums.encode().in_file(&dir)?]).into(), Some(checksums))
        };
        let id = LayerId { version, store: store.to_owned(), checksum };
        layer.origin = Some(Box::new(Origin { dir, id, checksums }));
        Ok(layer)
    }

    /// Lets a damaged layer stand in a tree, which may not reach the damage.
    pub(crate) fn pass_for(&mut self, id: &LayerId) {
        if let Some(origin) = &mut self.origin {
            origin.id = id.clone();
        }
    }

    /// What the directory of a bare layer lacks. Only for one whose nodes are sound.
    pub(crate) fn mends(self: &Arc<Self>) -> Result<Vec<Mend>> {
        let Some(Origin { dir, id, checksums }) = self.origin() else { return Ok(Vec::new()) };
        let (sums_path, index_path) = (dir.join(file::CHECKSUMS), dir.join(file::INDEX));
        if let Some(of_delta) = checksums {
            let bytes = of_delta.encode().in_file(dir)?;
            return Ok(Vec::from_iter(Mend::unless_there(sums_path, bytes)?));
        }
        let metadata = encode_store_metadata(id.version);
        let mut mends = Vec::from_iter(Mend::unless_there(dir.join(file::METADATA), metadata)?);
        // Go writes neither.
        if disk::exists(&sums_path)? || disk::exists(&index_path)? {
            let recorded = undamaged(disk::read_record::<LayerChecksums>(&sums_path))?;
            let actual = undamaged(Region::map(&index_path))?
                .map(|index| self.sums(id.checksum, FileSum::of(&index)));
            if recorded.is_none() || recorded != actual {
                mends.push(Mend::Sidecars(dir.clone(), self.clone()));
            }
        }
        Ok(mends)
    }
}
