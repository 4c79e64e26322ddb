//! Anonymous pages, kept for reuse: each block needs a journal and an open layer for a moment, and
//! faulting fresh pages in costs about as much as filling them.

use std::collections::VecDeque;

use memmap2::MmapMut;
use parking_lot::Mutex;

/// The largest that we use.
pub(crate) const HUGE_PAGE: usize = 2 << 20;
/// For the whole process.
const MAX_SPARE_BYTES: usize = 32 << 20;
const MAX_SPARE_MAPS: usize = 256;

/// Oldest first.
static SPARE: Mutex<VecDeque<MmapMut>> = Mutex::new(VecDeque::new());

/// At least `len` bytes, which need not be zero.
pub(super) fn take(len: usize) -> Option<MmapMut> {
    let len = if len < HUGE_PAGE {
        len.next_power_of_two()
    } else {
        len.checked_next_multiple_of(HUGE_PAGE)?
    };
    let mut spare = SPARE.lock();
    let fits = |map: &MmapMut| (len..=len + len / 2).contains(&map.len());
    if let Some(position) = spare.iter().rposition(fits) {
        return spare.remove(position);
    }
    drop(spare);
    let map = MmapMut::map_anon(len).ok()?;
    #[cfg(all(target_os = "linux", not(miri)))]
    if len >= HUGE_PAGE {
        static ADVICE: std::sync::OnceLock<memmap2::Advice> = std::sync::OnceLock::new();
        let _ = map.advise(*ADVICE.get_or_init(|| huge_page_advice("/".as_ref())));
    }
    Some(map)
}

/// For a region that may stay far shorter than `len`. Each page takes memory only once it is written,
/// unlike one that is spare or huge.
pub(super) fn untouched(len: usize) -> Option<MmapMut> {
    let map = MmapMut::map_anon(len).ok()?;
    #[cfg(all(target_os = "linux", not(miri)))]
    let _ = map.advise(memmap2::Advice::NoHugePage);
    Some(map)
}

/// Walking a tree misses the TLB at almost every node. But a larger huge page would take memory
/// that the budget does not count, for each array of each store.
#[cfg(all(target_os = "linux", not(miri)))]
fn huge_page_advice(root: &std::path::Path) -> memmap2::Advice {
    match super::process_limits::huge_page_len(root) <= HUGE_PAGE as u64 {
        true => memmap2::Advice::HugePage,
        false => memmap2::Advice::NoHugePage,
    }
}

/// The memory that `len` bytes take. All of a huge page is resident once a byte of it is written.
pub(crate) fn resident_len(len: usize) -> usize {
    if len > HUGE_PAGE / 2 { len.next_multiple_of(HUGE_PAGE) } else { len }
}

/// At least as much, without the steps. A step would look like one block's growth.
pub(crate) fn resident_while_growing(len: usize) -> usize {
    len + (2 * len.saturating_sub(HUGE_PAGE / 4)).min(HUGE_PAGE)
}

pub(super) fn give_back(map: MmapMut) {
    // Unmapping is slow, so it happens after the lock is released.
    let unwanted = keep(&mut SPARE.lock(), map);
    drop(unwanted);
}

/// Adds `map` to the spare ones, and returns those for which there is no room.
fn keep(spare: &mut VecDeque<MmapMut>, map: MmapMut) -> Vec<MmapMut> {
    if map.len() > MAX_SPARE_BYTES / 2 {
        return vec![map];
    }
    spare.push_back(map);
    let mut unwanted = Vec::new();
    while spare.len() > MAX_SPARE_MAPS
        || spare.iter().map(|map| map.len()).sum::<usize>() > MAX_SPARE_BYTES
    {
        unwanted.extend(spare.pop_front());
    }
    unwanted
}

/// Returns the spare pages to the system.
pub(crate) fn release_spare_pages() {
    drop(std::mem::take(&mut *SPARE.lock()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn region_that_gets_a_huge_page_counts_as_whole_pages() {
        const MIB: usize = 1 << 20;
        let resident = [MIB, MIB + 1, 2 * MIB, 2 * MIB + 1].map(resident_len);
        assert_eq!(resident, [MIB, 2 * MIB, 2 * MIB, 4 * MIB]);
        for len in (0..8 * MIB).step_by(1001) {
            assert!((resident_len(len)..=len + 2 * MIB).contains(&resident_while_growing(len)));
        }
    }

    #[cfg(all(target_os = "linux", not(miri)))]
    #[test]
    fn huge_pages_are_refused_where_they_are_larger_than_the_budget_counts() {
        let root = tempfile::tempdir().unwrap();
        let asks = || huge_page_advice(root.path()) == memmap2::Advice::HugePage;
        assert_eq!(asks(), rustix::param::page_size() == 4096);
        let dir = root.path().join("sys/kernel/mm/transparent_hugepage");
        std::fs::create_dir_all(&dir).unwrap();
        for (mib, is_asked_for) in [(1, true), (2, true), (32, false), (512, false)] {
            std::fs::write(dir.join("hpage_pmd_size"), format!("{}\n", mib << 20)).unwrap();
            assert_eq!(asks(), is_asked_for);
        }
    }

    #[test]
    fn spare_pages_are_bounded_in_size_count_and_total() {
        let largest = MAX_SPARE_BYTES / 2;
        for (len, kept) in [(4096, MAX_SPARE_MAPS), (largest, 2), (largest + 1, 0)] {
            let mut spare = VecDeque::new();
            let mut give = || keep(&mut spare, MmapMut::map_anon(len).unwrap()).len();
            assert_eq!((0..kept).map(|_| give()).sum::<usize>(), 0);
            assert_eq!(give(), 1);
        }
    }
}
