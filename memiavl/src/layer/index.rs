//! The `index` of a full store: a probe for each branch, so that a search loads few keys.

use std::path::Path;

use snapshot_format::{
    checksums::LayerChecksums,
    probe::{Probe, REACH, common_prefix},
};

use super::{Layer, NodeRef, Nodes, PostOrder, Read, Stack, Visit, file, summed_file::SummedFile};
use crate::{Result, disk};

/// Derives the probes from nodes that arrive in post-order.
pub(super) struct IndexWriter {
    pub file: SummedFile,
    /// The start of the first key of each pending subtree, end to end.
    first_keys: Vec<u8>,
    /// Where each pending subtree's first key starts, and how many bytes all its keys share.
    pending: Vec<(usize, usize)>,
}

impl IndexWriter {
    pub(super) fn create(path: &Path) -> Result<Self> {
        Ok(Self { file: SummedFile::create(path)?, first_keys: Vec::new(), pending: Vec::new() })
    }

    /// A leaf, or a subtree whose probes have been written.
    #[inline]
    pub(super) fn subtree(&mut self, first_key: &[u8], shared: usize) {
        self.pending.push((self.first_keys.len(), shared));
        self.first_keys.extend_from_slice(&first_key[..first_key.len().min(REACH)]);
    }

    /// The branch above the last two subtrees.
    #[inline]
    pub(super) fn branch(&mut self) -> Read<()> {
        let (Some(right), Some(left)) = (self.pending.pop(), self.pending.last_mut()) else {
            return Ok(());
        };
        let (first_key, routing_key) = self.first_keys[left.0..].split_at(right.0 - left.0);
        left.1 = common_prefix(first_key, routing_key).min(left.1).min(right.1);
        let probe = Probe::new(routing_key, left.1);
        self.first_keys.truncate(right.0);
        self.file.write(&probe.0.to_le_bytes())
    }
}

/// Gives a full layer the `index` and `checksums` that it lacks, as Go's do.
/// Returns whether it lacked them.
pub(crate) fn rebuild_sidecars(layers: &Stack) -> Result<bool> {
    let Some((layer, origin)) = layers.first().and_then(|layer| Some((layer, layer.origin()?)))
    else {
        return Ok(false);
    };
    if origin.checksums.is_some() && layer.is_indexed() {
        return Ok(false);
    }
    let index_path = origin.dir.join(file::INDEX);
    let staged = disk::temporary(&index_path);
    disk::remove_all(&staged)?;
    let mut index = IndexWriter::create(&staged)?;
    let mut walk = PostOrder::new(layers, layer.full_root());
    while let Some(visit) = walk.next(layers, |_| true)? {
        match visit {
            Visit::Leaf(leaf) => index.subtree(layers.key(leaf)?, usize::MAX),
            _ => index.branch()?,
        }
    }
    let index = index.file.finish()?;
    disk::rename(&staged, &index_path)?;
    disk::sync_dir(&origin.dir)?;
    // Sums that survive are kept: new ones would vouch for any damage since.
    let checksums = match &origin.checksums {
        Some(kept) => LayerChecksums { index, ..kept.clone() },
        None => layer.sums(origin.id.checksum, index),
    };
    disk::replace_record(&origin.dir.join(file::CHECKSUMS), &checksums)?;
    Ok(true)
}

impl Layer {
    pub(crate) fn is_indexed(&self) -> bool {
        self.index.len() == self.extent().branches * size_of::<u64>()
    }

    /// The root of a full layer, which is always the lowest of its stack.
    pub(crate) fn full_root(&self) -> Option<NodeRef> {
        match self.extent().leaves {
            0 => None,
            1 => Some(NodeRef::leaf(0, 0)),
            leaves => Some(NodeRef::branch(0, (leaves - 2) as u32)),
        }
    }
}
