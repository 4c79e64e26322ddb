//! Pairs in memory, from their write to their place in the log.

pub(super) mod journal;
pub(super) mod large;
pub(super) mod logged;
pub(super) mod pair;
pub(super) mod places;
