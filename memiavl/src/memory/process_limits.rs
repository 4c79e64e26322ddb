//! The limits of this process that decide how layers take memory and map files.

use std::{fs, path::Path, sync::LazyLock};

use rustix::process::{Resource, getrlimit};

use crate::simulation::Threshold;

/// Whether pages that are mapped and never written cost the process nothing.
pub(super) fn has_address_space() -> bool {
    [Resource::As, Resource::Data].into_iter().all(|resource| getrlimit(resource).current.is_none())
}

/// The same for pages that may be written, which strict overcommit counts against the machine.
pub(super) fn can_reserve_memory() -> bool {
    static IS_STRICT: LazyLock<bool> = LazyLock::new(|| is_overcommit_strict(Path::new("/")));
    has_address_space() && !*IS_STRICT
}

fn is_overcommit_strict(root: &Path) -> bool {
    figure(&root.join("proc/sys/vm/overcommit_memory"), "") == Some(2)
}

/// 2 MiB where a page has 4 KiB. On arm64 a page may have 16 or 64 KiB, and this is then 32 or 512 MiB.
#[cfg(all(target_os = "linux", not(miri)))]
pub(super) fn huge_page_len(root: &Path) -> u64 {
    // One page of a page table has the addresses of all its pages.
    let by_page_table = || (rustix::param::page_size() as u64).pow(2) / 8;
    figure(&root.join("sys/kernel/mm/transparent_hugepage/hpage_pmd_size"), "")
        .unwrap_or_else(by_page_table)
}

pub(crate) fn descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// How many maps the process may have. Other systems than Linux get its default.
pub(crate) fn map_limit() -> usize {
    static LIMIT: LazyLock<usize> = LazyLock::new(|| {
        let limit = figure(Path::new("/proc/sys/vm/max_map_count"), "").unwrap_or(65_530);
        // Each takes memory of the kernel's.
        limit.min(1 << 20).try_into().unwrap_or(usize::MAX)
    });
    *LIMIT
}

/// Lets the simulation take the paths of a state that is larger than memory.
#[inline]
pub(crate) fn pretends_to_lack_memory() -> bool {
    const PRETENDS: Threshold<bool> = Threshold::new("memory for the page cache", false, true);
    PRETENDS.get()
}

/// About how many bytes the page cache can take, with what it holds now. Only Linux tells.
pub(crate) fn room_for_page_cache() -> u64 {
    if pretends_to_lack_memory() { 10_000 } else { room_below(Path::new("/")) }
}

/// The number after `name` in a table of the kernel's.
fn figure(path: &Path, name: &str) -> Option<u64> {
    let table = fs::read_to_string(path).ok()?;
    table.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

fn room_below(root: &Path) -> u64 {
    let machine = figure(&root.join("proc/meminfo"), "MemAvailable:");
    let mut room = machine.map_or(u64::MAX, |kibibytes| kibibytes.saturating_mul(1024));
    for line in fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default().lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (mount, limits, anonymous) = match fields.next() {
            Some("") => ("sys/fs/cgroup", &["memory.max", "memory.high"][..], "anon "),
            Some("memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], "total_rss ")
            }
            _ => continue,
        };
        // A container may see its own group at the top.
        for group in Path::new(fields.next().unwrap_or("").trim_start_matches('/')).ancestors() {
            let dir = root.join(mount).join(group);
            for limit in limits.iter().filter_map(|name| figure(&dir.join(name), "")) {
                let taken = figure(&dir.join("memory.stat"), anonymous).unwrap_or(0);
                room = room.min(limit.saturating_sub(taken));
            }
        }
    }
    room
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room_with(files: &[(&str, &str)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        let machine = ("proc/meminfo", "MemFree: 1 kB\nMemAvailable:     9000 kB\n");
        for (name, content) in [machine].iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        room_below(root.path())
    }

    #[test]
    fn only_the_third_mode_of_overcommit_is_strict() {
        let root = tempfile::tempdir().unwrap();
        assert!(!is_overcommit_strict(root.path()));
        fs::create_dir_all(root.path().join("proc/sys/vm")).unwrap();
        let is_strict = [0, 1, 2].map(|mode| {
            fs::write(root.path().join("proc/sys/vm/overcommit_memory"), format!("{mode}\n"))
                .unwrap();
            is_overcommit_strict(root.path())
        });
        assert_eq!(is_strict, [false, false, true]);
    }

    #[test]
    fn room_is_the_least_that_the_machine_and_each_group_leave() {
        assert_eq!(room_below(Path::new("/nowhere")), u64::MAX);
        assert_eq!(room_with(&[]), 9_216_000);
        let second_version = [
            ("proc/self/cgroup", "0::/system/node\n"),
            ("sys/fs/cgroup/system/node/memory.max", "max\n"),
            ("sys/fs/cgroup/system/memory.high", "5000\n"),
            ("sys/fs/cgroup/system/memory.stat", "anon_thp 7\nanon 1000\nfile 3000\n"),
        ];
        assert_eq!(room_with(&second_version), 4000);
        let first_version = [
            ("proc/self/cgroup", "5:cpu:/other\n4:memory:/docker/1\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "total_rss 500\n"),
        ];
        assert_eq!(room_with(&first_version), 2500);
    }
}
