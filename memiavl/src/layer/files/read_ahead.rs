//! Reads ahead in all files of a tree. Every layer has its nodes in key order, so a walk in key order
//! goes through each file from one end to the other.

use snapshot_format::{
    full::{LeafRecord, NodeRecord},
    index::IndexRecord,
    top::{BRANCHES_PER_PAGE, TopPage},
};

use crate::{
    layer::{BranchRecord, Layer, NodeRef, Nodes, Stack, branch_file, byte_offset, file},
    memory::{CacheUse, Region, Stream},
};

/// The lead of all files together. Each gets a share by its size.
const LEAD_BYTES: u64 = 32 << 20;
const MIN_LEAD: usize = 512 << 10;

#[derive(Default)]
pub(crate) struct ReadAhead {
    /// By position, from the first time that the walk meets the layer.
    layers: Vec<Option<Box<Streams>>>,
    cache: CacheUse,
    is_backward: bool,
}

struct Streams {
    branches: Stream,
    leaves: Stream,
    kvs: Stream,
    index: Stream,
    top: Stream,
}

impl ReadAhead {
    pub(crate) fn new(cache: CacheUse) -> Self {
        Self { cache, ..Self::default() }
    }

    pub(crate) fn for_scan(is_backward: bool) -> Self {
        Self { is_backward, ..Self::default() }
    }

    pub(crate) fn is_backward(&self) -> bool {
        self.is_backward
    }

    /// The walk has come to a leaf, or has passed all nodes below a branch.
    #[inline(always)]
    pub(crate) fn pass(&mut self, layers: &Stack, node: NodeRef) {
        let layer = layers.layer(node.layer()).filter(|it| it.origin.is_some());
        let Some(layer) = layer else { return };
        if node.is_leaf() {
            self.pass_leaves(layers, node, 1, true);
        } else if !layer.is_full {
            let start = node.index() as usize * size_of::<BranchRecord>();
            self.streams(layers, layer, node).branches.touch(start..start + 1);
        }
    }

    /// The walk reads `count` leaves from `first` on, and in a full layer perhaps their branches.
    pub(crate) fn pass_leaves(
        &mut self,
        layers: &Stack,
        first: NodeRef,
        count: u32,
        with_branches: bool,
    ) {
        let Some(layer) = layers.layer(first.layer()).filter(|it| it.origin.is_some()) else {
            return;
        };
        let (start, last) = (first.index(), first.index().saturating_add(count.max(1) - 1));
        let records = |len: usize| start as usize * len..(last as usize + 1) * len;
        let streams = self.streams(layers, layer, first);
        streams.leaves.touch(records(size_of::<LeafRecord>()));
        if with_branches && layer.is_full {
            // The index of a branch is within a tree's height of that of its last leaf.
            streams.branches.touch(records(size_of::<NodeRecord>()));
            streams.index.touch(records(size_of::<IndexRecord>()));
            let page = (last / BRANCHES_PER_PAGE) as usize * size_of::<TopPage>();
            streams.top.touch(page..page + 1);
        }
        let offset = |leaf| layer.leaf(leaf).map(|leaf| byte_offset(leaf.offset.get()));
        if let Some(start) = offset(start) {
            streams.kvs.touch(start..offset(last.saturating_add(1)).unwrap_or(layer.kvs.len()));
        }
    }

    #[inline(always)]
    fn streams(&mut self, layers: &Stack, layer: &Layer, node: NodeRef) -> &mut Streams {
        if self.layers.len() <= node.layer() {
            self.layers.resize_with(node.layer() + 1, || None);
        }
        let (cache, is_backward) = (self.cache, self.is_backward);
        self.layers[node.layer()]
            .get_or_insert_with(|| Streams::of(layers, layer, cache, is_backward))
    }

    /// How far a forward walk has come in a file of the full layer.
    pub(super) fn reached_in_full_layer(&self, name: &str) -> usize {
        let Some(Some(streams)) = self.layers.first() else { return 0 };
        let stream = match name {
            file::NODES => &streams.branches,
            file::LEAVES => &streams.leaves,
            file::INDEX => &streams.index,
            file::TOP => &streams.top,
            _ => &streams.kvs,
        };
        stream.reached()
    }
}

impl Streams {
    #[cold]
    fn of(layers: &Stack, layer: &Layer, cache: CacheUse, is_backward: bool) -> Box<Self> {
        let total: u64 = layers.iter().map(|layer| layer.mapped_bytes()).sum();
        let stream = |file: &Region, name| {
            let share = u128::from(LEAD_BYTES) * file.len() as u128 / u128::from(total.max(1));
            let lead = usize::try_from(share).unwrap_or(0).max(MIN_LEAD);
            match is_backward {
                true => Stream::backward(file, lead),
                false => Stream::new(file, layer.path_of(name), lead, cache),
            }
        };
        Box::new(Self {
            branches: stream(&layer.branches, branch_file(layer.is_full)),
            leaves: stream(&layer.leaves, file::LEAVES),
            kvs: stream(&layer.kvs, file::KVS),
            index: stream(&layer.index, file::INDEX),
            top: stream(layer.top_pages().unwrap_or(&Region::default()), file::TOP),
        })
    }
}
