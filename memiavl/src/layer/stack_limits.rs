//! How many layers a tree may have.

use snapshot_format::delta::MAX_LAYERS;

use super::{LayerPosition, Stack};
use crate::{Error, error::BoxResult, simulation::Threshold};

/// How the positions of a stack are shared out. From the bottom:
///
/// ```text
/// on disk, then in memory | kept for commits beside background work | kept for the next block
/// ```
#[derive(Debug, Clone, Copy)]
pub(crate) struct StackLimits {
    /// All positions.
    pub total: usize,
    /// The most layers of snapshots. At the default intervals a full snapshot comes first.
    pub on_disk: usize,
    /// What background work leaves free. The layers that it reads stay in place until it ends, so
    /// the blocks that are committed meanwhile must fit into this many.
    pub beside_background_work: usize,
    /// What a committed tree leaves free for the next block and its nested forks.
    pub in_block: usize,
}

impl StackLimits {
    pub(crate) const DEFAULT: Self =
        Self { total: MAX_LAYERS, on_disk: 64, beside_background_work: 8, in_block: 16 };

    /// The most layers on disk for each of `stores` stores. A delta takes three file maps, and a
    /// state may take about a quarter of the 65,530 that Linux allows a process by default.
    pub(crate) fn on_disk_for(self, stores: usize) -> usize {
        (16_384 / (3 * stores.max(1))).clamp(1, self.on_disk)
    }

    pub(crate) fn current() -> Self {
        let shrunk = Self { total: 16, on_disk: 4, beside_background_work: 2, in_block: 4 };
        Threshold::new("layers", Self::DEFAULT, shrunk).get()
    }
}

/// The position of a layer on top of `lower`. Every new reference gets its layer from here.
pub(crate) fn position_above(lower: &Stack) -> BoxResult<LayerPosition> {
    let (count, max) = (lower.len(), StackLimits::current().total);
    LayerPosition::new(count).filter(|_| count < max).ok_or_else(|| {
        let what = "the number of layers of a store";
        Box::new(Error::Limit { what, actual: count as u64 + 1, max: max as u64 })
    })
}
