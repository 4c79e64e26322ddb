use snapshot_format::{
    delta::BranchRecord,
    full::{LeafRecord, PAIR_OVERHEAD},
};

/// The size of a layer, or of one to come.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Extent {
    pub branches: usize,
    pub leaves: usize,
    pub kvs_bytes: usize,
}

impl Extent {
    #[inline]
    pub(crate) fn of_leaf(key: &[u8], value: &[u8]) -> Self {
        Self { branches: 0, leaves: 1, kvs_bytes: PAIR_OVERHEAD + key.len() + value.len() }
    }

    pub(crate) fn nodes(&self) -> u64 {
        (self.branches + self.leaves) as u64
    }

    /// Its bytes in memory or as a delta.
    pub(crate) fn bytes(&self) -> u64 {
        let records =
            self.branches * size_of::<BranchRecord>() + self.leaves * size_of::<LeafRecord>();
        (records + self.kvs_bytes) as u64
    }
}

impl std::iter::Sum for Extent {
    fn sum<I: Iterator<Item = Self>>(extents: I) -> Self {
        extents.fold(Self::default(), |a, b| Self {
            branches: a.branches + b.branches,
            leaves: a.leaves + b.leaves,
            kvs_bytes: a.kvs_bytes + b.kvs_bytes,
        })
    }
}
