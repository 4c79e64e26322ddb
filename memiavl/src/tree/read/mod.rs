//! Everything that reads a tree, or an old version that has none.

pub(super) mod cursor;
pub(super) mod diff;
pub(super) mod export;
mod leaf_finder;
mod leaves;
pub(super) mod pairs;
pub(super) mod past;
mod past_range;
pub(super) mod proof;
pub(super) mod search;
