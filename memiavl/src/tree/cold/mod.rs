//! Asking the disk for many pages at once, where the state is larger than memory.

pub(super) mod fetch;
pub(super) mod policy;
pub(super) mod scan_ahead;
pub(super) mod scout;
