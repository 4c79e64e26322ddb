//! What this process holds. Only Linux tells its memory, descriptors and maps.

use std::{
    collections::HashSet, fs, os::unix::fs::MetadataExt, path::Path, sync::mpsc, thread,
    time::Duration,
};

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

/// The result of `work`, and by how much it has raised [`anonymous_megabytes`] at most.
pub fn with_peak_megabytes<T>(work: impl FnOnce() -> T) -> (T, Option<f64>) {
    const PAUSE: Duration = Duration::from_millis(5);
    let (before, (running, ended)) = (anonymous_megabytes(), mpsc::channel::<()>());
    let watcher = thread::Builder::new().spawn(move || {
        let mut peak = before?;
        while ended.recv_timeout(PAUSE) == Err(mpsc::RecvTimeoutError::Timeout) {
            peak = peak.max(anonymous_megabytes()?);
        }
        Some(peak.max(anonymous_megabytes()?) - before?)
    });
    let result = work();
    drop(running);
    (result, watcher.ok().and_then(|watcher| watcher.join().ok()?))
}

/// The page faults of the calling thread that have waited for the disk.
pub fn major_faults_of_thread() -> Option<u64> {
    let stat = fs::read_to_string("/proc/thread-self/stat").ok()?;
    stat.rsplit_once(") ")?.1.split(' ').nth(9)?.parse().ok()
}

pub fn descriptors() -> Option<usize> {
    Some(fs::read_dir("/proc/self/fd").ok()?.count())
}

pub fn maps_of(dir: &Path) -> Option<usize> {
    Some(fs::read_to_string("/proc/self/maps").ok()?.matches(dir.to_str()?).count())
}

/// Files come and go meanwhile.
fn visit_files(dir: &Path, mut visit: impl FnMut(&Path, fs::Metadata)) {
    let mut ahead = vec![dir.to_owned()];
    while let Some(path) = ahead.pop() {
        match fs::symlink_metadata(&path) {
            Ok(found) if found.is_dir() => {
                ahead
                    .extend(fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path()));
            }
            Ok(file) => visit(&path, file),
            _ => {}
        }
    }
}

/// A file with several names counts once.
pub fn disk_bytes(dir: &Path) -> u64 {
    let (mut seen, mut bytes) = (HashSet::new(), 0);
    visit_files(dir, |_, file| bytes += if seen.insert(file.ino()) { file.len() } else { 0 });
    bytes
}

/// Only on Linux, and only the pages that no process has mapped.
pub fn drop_from_cache(dir: &Path) {
    visit_files(dir, |path, _| {
        let Ok(file) = fs::File::open(path) else { return };
        // The kernel keeps what it has yet to write.
        let _ = file.sync_data();
        #[cfg(target_os = "linux")]
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
    });
}
