//! Old versions, as the history index or a replay gives them.

pub(super) mod cache;
mod replay;
pub(super) mod room;
mod scan;
pub(super) mod sources;
mod store;
pub(super) mod version;
