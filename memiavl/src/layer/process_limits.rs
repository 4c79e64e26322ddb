//! The limits of this process that decide how layers take memory and map files.

use rustix::process::{Resource, getrlimit};

/// Whether pages that are mapped and never written cost the process nothing.
pub(super) fn has_address_space() -> bool {
    [Resource::As, Resource::Data].into_iter().all(|resource| getrlimit(resource).current.is_none())
}

pub(super) fn descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}
