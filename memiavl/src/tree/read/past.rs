//! A store at an old version, whose pairs can be read without building its tree.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use snapshot_format::{Version, history::Root};

use crate::{Error, Result, tree::Tree};

/// The last write to one key since the snapshot below the version.
pub(crate) struct PastChange {
    pub key: Vec<u8>,
    pub version: Version,
    /// An encoded [`Written`](snapshot_format::history::Written); empty for a removal.
    pub payload: Vec<u8>,
}

/// What a scan of the changes comes to next.
pub(crate) enum Passed {
    Change(PastChange),
    /// A key that only other versions have written.
    OtherKey,
}

pub(crate) trait ChangeScan: Send + Sync + UnwindSafe + RefUnwindSafe {
    /// Passes the next key, unless that lies beyond `limit`.
    fn next(&mut self, limit: Option<&[u8]>) -> Result<Option<Passed>>;
}

/// Its pairs are those of `base` with the `changes`.
pub(crate) trait PastTree: Send + Sync + UnwindSafe + RefUnwindSafe + 'static {
    fn root(&self) -> Root;

    fn get(&self, key: &[u8]) -> Result<Option<&[u8]>>;

    /// The store in the snapshot below.
    fn base(&self) -> Result<&Tree>;

    /// Those to the keys from `start` up to, but without, `end`.
    fn changes(
        &self,
        start: &[u8],
        end: Option<&[u8]>,
        reverse: bool,
    ) -> Result<Box<dyn ChangeScan>>;

    /// The pair that a change has set.
    fn pair(&self, change: &PastChange) -> Result<(&[u8], &[u8])>;

    /// The first key from `bound` on or, in reverse, the last key below it. No bound is the end.
    /// It takes as long however many keys are removed. `None` if that cannot be told quickly.
    fn nearest_key(&self, bound: Option<&[u8]>, reverse: bool) -> Option<Option<Vec<u8>>>;

    fn prove(&self, key: &[u8]) -> Result<ics23::CommitmentProof>;

    /// Replays the store, unless that has been done lately.
    fn tree(&self) -> Result<Arc<Tree>>;

    /// The same, and keeps the result.
    fn held_tree(&self) -> Result<&Tree>;

    /// After one of the calls above has failed: the tree, loaded without the index.
    fn recover(&self, error: Error) -> Result<&Tree>;
}
