//! Builds a full layer from nodes that arrive in post-order and without hashes, from a stranger.

mod batch;
pub(super) mod sorted;

use batch::{Batch, BatchHasher};
use snapshot_format::{Hash, Version, state_sync::NodeView};

use super::Engine;
use crate::{
    Error, Result,
    error::shown_key,
    layer::{FullWriter, MAX_DEPTH},
    limits::{check_pair, narrow},
    simulation::Threshold,
    task::share_out,
};

const BATCH_BYTES: Threshold<usize> = Threshold::new("bytes of an imported batch", 8 << 20, 500);

/// Writes and syncs a store, and returns its root hash. `read` pushes nodes until the
/// batch is full, and returns whether the tree has ended.
///
/// While it fills one batch, the one before is hashed, and the one before that is written.
pub(crate) fn import_tree(
    mut files: FullWriter,
    version: Version,
    engine: Engine,
    mut read: impl FnMut(&mut Intake) -> Result<bool>,
) -> Result<Hash> {
    let mut hasher = BatchHasher::default();
    let mut intake = Intake { version, batch_bytes: BATCH_BYTES.get(), ..Intake::default() };
    let (mut to_hash, mut to_write) = (Batch::default(), Batch::default());
    let mut has_ended = false;
    while !has_ended || to_hash.bytes() + to_write.bytes() > 0 {
        let threads = engine.workers.threads && to_hash.bytes() >= intake.batch_bytes;
        let mut written = Ok(());
        let mut stages: [&mut (dyn FnMut() + Send); 2] =
            [&mut || hasher.hash(engine.kernel, &mut to_hash), &mut || {
                written = to_write.write_to(&mut files)
            }];
        let read = || if has_ended { Ok(true) } else { read(&mut intake) };
        has_ended = share_out(threads, &mut stages, |stage| stage(), read)?;
        written?;
        files.use_threads(engine.workers.threads)?;
        std::mem::swap(&mut to_write, &mut to_hash);
        std::mem::swap(&mut to_hash, &mut intake.batch);
    }
    require(intake.open.len() < 2, || {
        format!("it has leftover nodes: {} subtrees lack a parent", intake.open.len())
    })?;
    let root_hash = hasher.open.first().map_or(Hash::EMPTY, |&root| root.into());
    files.finish(version, root_hash)?;
    Ok(root_hash)
}

/// Takes the nodes that can be part of an IAVL tree, and refuses all others.
#[derive(Default)]
pub(crate) struct Intake {
    version: Version,
    /// The subtrees whose parents are yet to come.
    open: Vec<Subtree>,
    /// Their first keys, end to end.
    first_keys: Vec<u8>,
    last_key: Vec<u8>,
    batch: Batch,
    batch_bytes: usize,
}

struct Subtree {
    /// Where its first key starts in `first_keys`.
    first_key: usize,
    height: u8,
    size: u32,
    version: Version,
}

#[inline]
fn require(holds: bool, what: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid_stream(what())) }
}

impl Intake {
    /// Returns whether the batch has room for more.
    #[inline]
    pub(crate) fn push(&mut self, node: NodeView<'_>) -> Result<bool> {
        let version = Version::try_from(node.version).unwrap_or(0);
        require((1..=self.version).contains(&version), || {
            format!("a node has version {}, outside 1 to {}", node.version, self.version)
        })?;
        check_pair(node.key, node.value)?;
        if node.height == 0 {
            self.push_leaf(node, version)?
        } else {
            self.push_branch(node, version)?
        }
        Ok(self.batch.bytes() < self.batch_bytes)
    }

    #[inline]
    fn push_leaf(
        &mut self,
        NodeView { key, value, .. }: NodeView<'_>,
        version: Version,
    ) -> Result<()> {
        require(self.open.is_empty() || *self.last_key < *key, || {
            format!("key {} is out of order", shown_key(key))
        })?;
        require(self.open.len() < MAX_DEPTH, || {
            "it has more leftover nodes than any tree can join".into()
        })?;
        key.clone_into(&mut self.last_key);
        self.open.push(Subtree { first_key: self.first_keys.len(), height: 0, size: 1, version });
        self.first_keys.extend_from_slice(key);
        self.batch.push_leaf(version, key, value);
        Ok(())
    }

    /// No hash covers a routing key, so a forged one would pass under the right root.
    #[inline]
    fn push_branch(&mut self, node: NodeView<'_>, version: Version) -> Result<()> {
        let flaw = |what: &'static str| {
            move || format!("the branch at key {} {what}", shown_key(node.key))
        };
        let (Some(right), Some(left)) = (self.open.pop(), self.open.last_mut()) else {
            return Err(Error::invalid_stream(flaw("comes without two children")()));
        };
        let height = left.height.max(right.height) + 1;
        require(
            *node.key == self.first_keys[right.first_key..],
            flaw("does not route by the first key of its right subtree"),
        )?;
        require(node.value.is_empty(), flaw("has a value"))?;
        require(node.height == i32::from(height), flaw("has the wrong height"))?;
        require(left.height.abs_diff(right.height) < 2, flaw("is out of balance"))?;
        require(version >= left.version.max(right.version), flaw("is older than a child"))?;
        let size =
            narrow("the key count of a store", u64::from(left.size) + u64::from(right.size))?;
        *left = Subtree { first_key: left.first_key, height, size, version };
        self.first_keys.truncate(right.first_key);
        self.batch.push_branch(version, height, size);
        Ok(())
    }
}
