//! What this process holds. Only Linux tells its memory, descriptors and maps.

use std::{collections::HashSet, fs, os::unix::fs::MetadataExt, path::Path};

pub fn anonymous_megabytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"))?
        .trim()
        .strip_suffix(" kB")?
        .parse()
        .ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}

pub fn descriptors() -> Option<usize> {
    Some(fs::read_dir("/proc/self/fd").ok()?.count())
}

pub fn maps_of(dir: &Path) -> Option<usize> {
    Some(fs::read_to_string("/proc/self/maps").ok()?.matches(dir.to_str()?).count())
}

/// A file with several names counts once. Files come and go while this counts.
pub fn disk_bytes(dir: &Path) -> u64 {
    let (mut ahead, mut seen, mut bytes) = (vec![dir.to_owned()], HashSet::new(), 0);
    while let Some(path) = ahead.pop() {
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_dir() => {
                ahead
                    .extend(fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path()));
            }
            Ok(file) if seen.insert(file.ino()) => bytes += file.len(),
            _ => {}
        }
    }
    bytes
}
