//! The workloads that can be generated.

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Shape {
    /// One store, random keys of 53-59 bytes, values of 20-180, 2,300 changes a block
    Standard,
    /// Keys of 22 bytes for one of 200 contracts, then a 32-byte slot
    Evm,
    /// Keys that are IBC packet paths on 50 channels
    Ibc,
    /// Ascending keys: inserts at the end, deletes at the start
    Sequential,
    /// 90% of the updates go to 1% of the keys
    Hot,
    /// Values of 10 kB
    LargeValues,
    /// 30 stores, 20 changes a block
    Quiet,
    /// Three stores, 4,200 changes and 24 MB a block, as in iavl-bench's mixed profile
    Mixed,
}

impl Shape {
    /// A run holds all of its blocks in memory, so shapes with large values are shorter.
    pub fn default_keys_and_blocks(self) -> (u32, u32) {
        match self {
            Self::Mixed => (105_000, 100),
            Self::LargeValues => (50_000, 100),
            _ => (1_000_000, 500),
        }
    }
}
