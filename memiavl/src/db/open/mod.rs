//! Opening a directory, as its writer or beside one.

pub(super) mod create;
pub(super) mod follower;
pub(super) mod startup;
