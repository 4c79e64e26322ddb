//! Asks the kernel which pages of a mapped file are in the cache. Linux hides that from a user who
//! may not write the file, and says that all are.
#![allow(unsafe_code)]

use rustix::param::page_size;

/// Asking for so many pages in a row takes little longer than for one.
const PAGES_OF_A_SAMPLE: usize = 16;

/// Whether each page that `bytes` lie in is in the cache.
pub(super) fn cached_pages(bytes: &[u8]) -> Vec<bool> {
    let before = bytes.as_ptr().addr() % page_size();
    let mut flags = vec![1u8; (before + bytes.len()).div_ceil(page_size())];
    let address = std::ptr::without_provenance_mut(bytes.as_ptr().addr() - before);
    // SAFETY: it writes one byte for each page, and reads none of them.
    unsafe { libc::mincore(address, before + bytes.len(), flags.as_mut_ptr().cast()) };
    flags.into_iter().map(|flag| flag & 1 == 1).collect()
}

/// Whether no page is missing at about `samples` places all over `file`. Each `round` has others.
pub(super) fn seems_cached(file: &[u8], samples: usize, round: u32) -> bool {
    let len = PAGES_OF_A_SAMPLE * page_size();
    let has_all = |bytes| !cached_pages(bytes).contains(&false);
    if file.len() <= samples * len {
        return has_all(file);
    }
    let step = file.len().div_ceil(len) / samples;
    let first = (round as usize).wrapping_mul(0x9e37_79b9).wrapping_add(step / 2) % step;
    file.chunks(len).skip(first).step_by(step).all(has_all)
}
