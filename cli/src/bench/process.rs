//! What this process holds, as Linux tells it. Elsewhere each figure is missing.

use std::{fs, path::Path};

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
