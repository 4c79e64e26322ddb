//! Opening the directory of one store as a layer, in time that does not depend on its size.

use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
    envelope::Envelope,
    full::{LeafRecord, NodeRecord, decode_store_metadata, encode_store_metadata},
    incremental::LayerId,
};

use super::{Layer, NodeRef, Region};
use crate::{
    Error, Result, disk,
    error::{InFile, optional},
    sha,
};

pub(super) const MISMATCH: &str = "it does not match its checksum";
/// Populating holds a lock that every `mmap` in the process waits for, so it is done in pieces.
pub(super) const PIECE: usize = 8 << 20;

/// The names in a store's directory.
pub(crate) mod file {
    pub(crate) const METADATA: &str = "metadata";
    pub(crate) const NODES: &str = "nodes";
    pub(crate) const BRANCHES: &str = "branches";
    pub(crate) const LEAVES: &str = "leaves";
    pub(crate) const KVS: &str = "kvs";
    pub(crate) const INDEX: &str = "index";
    pub(crate) const CHECKSUMS: &str = "checksums";
}

/// Where a mapped layer comes from.
#[derive(Debug, Clone)]
pub(crate) struct Origin {
    pub dir: PathBuf,
    pub id: LayerId,
    /// Go writes none.
    pub checksums: Option<LayerChecksums>,
}

impl Layer {
    /// Opens a store in Go's format, in the snapshot of `version`.
    pub(crate) fn open_full(dir: PathBuf, version: Version, store: &str) -> Result<Self> {
        let metadata = dir.join(file::METADATA);
        let stated = decode_store_metadata(&disk::read_small(&metadata)?).in_file(&metadata)?;
        if stated != version {
            return Err(Error::corrupt(
                metadata,
                format!("it says version {stated}, not {version}"),
            ));
        }
        let mut layer = Self::map(&dir, true)?;
        let root_hash = layer.check_full_sizes(&dir)?;
        // Both extra files can be derived, so a damaged or outdated one is only done without.
        let checksums = match disk::read_record::<LayerChecksums>(&dir.join(file::CHECKSUMS)) {
            Err(Error::Corrupt { .. }) => None,
            other => optional(other)?.filter(|checksums| checksums.root_hash == root_hash),
        };
        if let Some(checksums) = &checksums {
            layer.index = optional(Region::map(&dir.join(file::INDEX)))?.unwrap_or_default();
            if layer.index.len() as u64 != checksums.index.len || !layer.is_indexed() {
                layer.index = Region::default();
            }
        }
        let id = LayerId { version, store: store.to_owned(), checksum: root_hash };
        layer.origin = Some(Box::new(Origin { dir, id, checksums }));
        Ok(layer)
    }

    pub(crate) fn open_delta(dir: PathBuf, version: Version, store: &str) -> Result<Self> {
        let path = dir.join(file::CHECKSUMS);
        let bytes = disk::read_small(&path)?;
        let checksums = Some(LayerChecksums::decode(&bytes).in_file(&path)?);
        let id =
            LayerId { version, store: store.to_owned(), checksum: sha::digest(&[&bytes]).into() };
        let mut layer = Self::map(&dir, false)?;
        layer.origin = Some(Box::new(Origin { dir, id, checksums }));
        for (path, bytes, sum) in layer.summed_files() {
            if bytes.len() as u64 != sum.len {
                return Err(Error::corrupt(
                    path,
                    format!("it has {} bytes, not {}", bytes.len(), sum.len),
                ));
            }
        }
        Ok(layer)
    }

    pub(super) fn map(dir: &Path, is_full: bool) -> Result<Self> {
        Ok(Self {
            branches: Region::map(&dir.join(branch_file(is_full)))?,
            leaves: Region::map(&dir.join(file::LEAVES))?,
            kvs: Region::map(&dir.join(file::KVS))?,
            is_full,
            ..Self::default()
        })
    }

    /// Checks that the three files belong together, and returns the root hash.
    pub(super) fn check_full_sizes(&self, dir: &Path) -> Result<Hash> {
        let leaves = self.extent().leaves;
        let disagree = |name: &str, len: usize| {
            let detail =
                format!("its {len} bytes do not fit the {} bytes of leaves", self.leaves.len());
            Err(Error::corrupt(dir.join(name), detail))
        };
        if !self.leaves.len().is_multiple_of(size_of::<LeafRecord>()) {
            return Err(Error::corrupt(dir.join(file::LEAVES), "it ends within a record"));
        }
        let Ok(count) = u32::try_from(leaves) else {
            return Err(Error::corrupt(
                dir.join(file::LEAVES),
                "it has more keys than a store may",
            ));
        };
        if self.branches.len() != leaves.saturating_sub(1) * size_of::<NodeRecord>() {
            return disagree(file::NODES, self.branches.len());
        }
        let last_leaf = count.checked_sub(1).and_then(|last| self.leaf(last));
        if last_leaf.map_or(Some(0), |leaf| leaf.pair_end(&self.kvs)) != Some(self.kvs.len() as u64)
        {
            return disagree(file::KVS, self.kvs.len());
        }
        Ok(self
            .full_root()
            .and_then(|root| self.hash(root))
            .map_or(Hash::EMPTY, |hash| (*hash).into()))
    }

    pub(super) fn record_file(&self, node: NodeRef) -> &'static str {
        if node.is_leaf() { file::LEAVES } else { branch_file(self.is_full) }
    }

    /// The name and content of each file that cannot be derived from the others.
    #[cfg(feature = "backup")]
    pub(crate) fn data_files(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        let names = [branch_file(self.is_full), file::LEAVES, file::KVS];
        names.into_iter().zip([&*self.branches, &*self.leaves, &*self.kvs])
    }

    /// The checksums that the files have now.
    pub(super) fn sums(&self, root_hash: Hash, index: FileSum) -> LayerChecksums {
        let [branches, leaves, kvs] =
            [&self.branches, &self.leaves, &self.kvs].map(|bytes| FileSum::of(bytes));
        LayerChecksums { root_hash, branches, leaves, kvs, index }
    }

    /// Each mapped file whose sum is recorded.
    pub(super) fn summed_files(&self) -> Vec<(PathBuf, &Region, FileSum)> {
        let Some(Origin { dir, checksums: Some(sums), .. }) = self.origin() else {
            return Vec::new();
        };
        let mut files = vec![
            (dir.join(branch_file(self.is_full)), &self.branches, sums.branches),
            (dir.join(file::LEAVES), &self.leaves, sums.leaves),
            (dir.join(file::KVS), &self.kvs, sums.kvs),
        ];
        if !self.index.is_empty() {
            files.push((dir.join(file::INDEX), &self.index, sums.index));
        }
        files
    }

    /// Reads the files from start to end.
    pub(crate) fn warm_up(&self) {
        for region in [&self.branches, &self.index, &self.leaves, &self.kvs] {
            pieces(region).for_each(|piece| region.populate(piece));
        }
    }

    /// Makes `dir` a store of the snapshot of `version` that shares this full layer's files.
    pub(crate) fn link_into(&self, origin: &Origin, dir: &Path, version: Version) -> Result<()> {
        disk::create_dir(dir)?;
        let extras = [
            (file::CHECKSUMS, origin.checksums.is_some()),
            (file::INDEX, origin.checksums.is_some() && self.is_indexed()),
        ];
        let extras = extras.into_iter().filter_map(|(name, present)| present.then_some(name));
        for name in [file::NODES, file::LEAVES, file::KVS].into_iter().chain(extras) {
            disk::hard_link(&origin.dir.join(name), &dir.join(name))?;
        }
        disk::write_new(&dir.join(file::METADATA), &encode_store_metadata(version))?;
        disk::sync_dir(dir)
    }
}

fn pieces(bytes: &[u8]) -> impl Iterator<Item = std::ops::Range<usize>> + use<> {
    let len = bytes.len();
    (0..len).step_by(PIECE).map(move |start| start..len.min(start + PIECE))
}

fn branch_file(is_full: bool) -> &'static str {
    if is_full { file::NODES } else { file::BRANCHES }
}

/// Writes `checksums` and syncs the directory. Returns the hash of that file.
pub(super) fn finish_dir(dir: &Path, checksums: &LayerChecksums) -> Result<Hash> {
    let path = dir.join(file::CHECKSUMS);
    let bytes = checksums.encode().in_file(&path)?;
    disk::write_new(&path, &bytes)?;
    disk::sync_dir(dir)?;
    Ok(sha::digest(&[&bytes]).into())
}

/// An error for each file in `dir` that fails its checksum, where the layer does not even open.
pub(crate) fn changed_files(dir: &Path, is_full: bool) -> Vec<Error> {
    let Ok(sums) = disk::read_record::<LayerChecksums>(&dir.join(file::CHECKSUMS)) else {
        return Vec::new();
    };
    let files =
        [(branch_file(is_full), sums.branches), (file::LEAVES, sums.leaves), (file::KVS, sums.kvs)];
    let changed = files
        .map(|(name, sum)| (dir.join(name), sum))
        .into_iter()
        .filter(|(path, sum)| Region::map(path).is_ok_and(|bytes| FileSum::of(&bytes) != *sum));
    changed.map(|(path, _)| Error::corrupt(path, MISMATCH)).collect()
}
