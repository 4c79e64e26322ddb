use std::path::{Path, PathBuf};

use snapshot_format::{
    Hash, Version,
    checksums::{FileSum, LayerChecksums},
};

use super::summed_file::{LeafFiles, Output, SummedFile};
use crate::{
    Result, disk,
    error::BoxResult,
    layer::{BranchRecord, Sink, file, files::finish_dir},
    sha::Digest,
};

/// Writes the directory of a delta.
pub(crate) struct DeltaWriter {
    dir: PathBuf,
    branches: SummedFile,
    pairs: LeafFiles,
}

impl DeltaWriter {
    pub(crate) fn create(dir: &Path) -> Result<Self> {
        disk::create_dir(dir)?;
        let branches = SummedFile::create(&dir.join(file::BRANCHES))?;
        Ok(Self { dir: dir.to_owned(), branches, pairs: LeafFiles::create(dir)? })
    }

    /// Syncs the directory, and returns the checksum by which deltas above will know it.
    pub(crate) fn finish(self, root_hash: Hash) -> Result<Hash> {
        let checksums = LayerChecksums {
            root_hash,
            branches: self.branches.finish()?,
            leaves: self.pairs.leaves.finish()?,
            kvs: self.pairs.kvs.finish()?,
            index: FileSum::default(),
        };
        finish_dir(&self.dir, &checksums)
    }
}

impl Sink for DeltaWriter {
    #[inline]
    fn push_leaf(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<u32> {
        self.pairs.push(version, key, value, hash)
    }

    #[inline]
    fn push_branch(&mut self, branch: &BranchRecord) -> BoxResult<u32> {
        self.branches.push(branch)
    }
}
