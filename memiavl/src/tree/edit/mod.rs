//! Applying the writes of a block, and hashing what they have changed.

pub(super) mod batch;
mod boundary;
pub(super) mod cpu_cache;
pub(super) mod draft;
mod editor;
mod hash;
mod heights;
mod old_nodes;
pub(super) mod shape;
pub(super) mod split;
