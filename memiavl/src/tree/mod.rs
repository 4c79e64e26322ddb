//! One IAVL tree: reading, editing, hashing, checking and copying.

mod cold;
mod copy;
mod edit;
mod graft;
mod import;
mod read;

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicU64, Ordering},
};

pub(crate) use cold::{
    fetch::{Goal, Search, fetch},
    policy::{fetch_for_small_batches, note_waits},
    scout::Scout,
};
pub(crate) use copy::{compacted, copy_onto};
pub(crate) use edit::{
    batch::{Batch, Stamps, key_head},
    cpu_cache::warm_across_trees,
    draft::Draft,
    shape::Transition,
    split::{CHANGES_PER_PART, NODES_PER_CHANGE},
};
pub(crate) use graft::Graft;
pub(crate) use import::{
    Intake, import_tree,
    sorted::{has_sorted_shape, import_sorted},
};
pub use read::{
    cursor::{Cursor, Range},
    diff::{Diff, Difference},
    export::{Export, ExportNode},
    pairs::Pairs,
};
pub(crate) use read::{
    export::outline,
    past::{ChangeScan, Passed, PastChange, PastTree},
    proof::{
        absence, branch_step, check_provable, ends_at, existence, inner_op, leads_to, leaf_op,
        presence, prove_key,
    },
};
use snapshot_format::{Hash, history::Root};

use crate::{
    error::BoxResult,
    layer::{Layer, LayerStack, NodeRef, Nodes, Origin},
    sha::Kernel,
    workers::Workers,
};

/// How a database spends CPU.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Engine {
    pub kernel: Kernel,
    pub workers: Workers,
}

impl Default for Engine {
    fn default() -> Self {
        Self { kernel: Kernel::detect(), workers: Workers { threads: true } }
    }
}

/// A number that nothing else in this process has.
pub(crate) fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[derive(Clone)]
pub(crate) struct Tree {
    /// The same through commits, compactions and renames; a store that is added again gets another.
    pub lineage: u64,
    pub layers: LayerStack,
    pub root: Option<NodeRef>,
    pub root_hash: Hash,
    /// The root hash in the snapshot that the mapped layers make up.
    pub saved_hash: Hash,
    /// The memory that the sealed layers take. Adding them up at each commit would touch them all.
    pub memory_bytes: u64,
    /// About how much of that is garbage, beside what each arena counts itself.
    pub other_garbage: u64,
}

impl Tree {
    pub(crate) fn empty() -> Self {
        Self::mapped(LayerStack::default(), None, Hash::EMPTY)
    }

    /// Stands where a tree is needed and there is none.
    pub(crate) fn none() -> &'static Self {
        static NONE: LazyLock<Tree> = LazyLock::new(Tree::empty);
        &NONE
    }

    pub(crate) fn mapped(layers: LayerStack, root: Option<NodeRef>, root_hash: Hash) -> Self {
        Self {
            lineage: unique_id(),
            layers,
            root,
            root_hash,
            saved_hash: root_hash,
            memory_bytes: 0,
            other_garbage: 0,
        }
    }

    pub(crate) fn height_and_size(&self) -> BoxResult<(u8, u32)> {
        self.root.map_or(Ok((0, 0)), |root| self.layers.height_and_size(root))
    }

    pub(crate) fn summary(&self) -> Root {
        // The root was read when the tree was loaded or edited.
        let (height, size) = self.height_and_size().unwrap_or_default();
        Root { hash: self.root_hash, size, height }
    }

    /// The hash that the root node holds.
    pub(crate) fn stored_hash(&self) -> BoxResult<Hash> {
        self.root.map_or(Ok(Hash::EMPTY), |root| Ok((*self.layers.hash(root)?).into()))
    }

    pub(crate) fn mapped_layers(&self) -> usize {
        self.layers.partition_point(|layer| layer.origin().is_some())
    }

    /// Its lowest layer, if that is on disk.
    pub(crate) fn full_layer(&self) -> Option<(&Arc<Layer>, &Origin)> {
        self.layers.first().and_then(|layer| Some((layer, layer.origin()?)))
    }

    /// For a tree whose layers have changed.
    fn with_memory_counted(self) -> Self {
        let in_memory = &self.layers[self.mapped_layers()..];
        Self { memory_bytes: in_memory.iter().map(|layer| layer.resident_bytes()).sum(), ..self }
    }

    /// The bytes of the layers from `position` up.
    pub(crate) fn bytes_from(&self, position: usize) -> u64 {
        self.layers.iter().skip(position).map(|layer| layer.bytes()).sum()
    }

    /// The size of its files.
    pub(crate) fn mapped_bytes(&self) -> u64 {
        self.layers.iter().map(|layer| layer.mapped_bytes()).sum()
    }

    /// The most memory that a copy of the layers from `position` up takes.
    pub(crate) fn copied_bytes_from(&self, position: usize) -> u64 {
        self.layers.iter().skip(position).map(|layer| layer.copied_bytes()).sum()
    }

    /// Only its lowest `count` layers, for [`copy_onto`].
    pub(crate) fn lowest(&self, count: usize) -> Self {
        let layers = self.layers.lowest(count);
        let in_memory = layers.iter().skip(self.mapped_layers()).map(|layer| layer.bytes());
        Self { other_garbage: self.other_garbage.min(in_memory.sum()), layers, ..*self }
    }

    /// The number of pairs.
    pub(crate) fn len(&self) -> u64 {
        self.summary().size.into()
    }
}
