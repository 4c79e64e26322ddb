//! Content as an object: named by its hash, compressed with zstd, and checked when it is read.

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    ops::RangeInclusive,
};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use snapshot_format::{Hash, Version};

use super::{
    bucket::{Bucket, Stat},
    download::Download,
    upload::Upload,
};
use crate::{Error, Result, disk, error::IoContext};

pub(super) const FILES: &str = "files";
pub(super) const LOG: &str = "log";
/// The blocks after the newest manifest. Their publisher removes them, and no expiry does.
pub(super) const TAIL: &str = "tail";
const MISSING: &str = "it is missing";

// Much of a snapshot is hashes, which no level shrinks, and the node needs the processor.
const LEVEL: i32 = 1;
// Bounds the memory that a frame's header can ask for.
const MAX_WINDOW_LOG: u32 = 23;
const STEP_BYTES: usize = 1 << 20;
// A restore may keep the files, and writes of whole huge pages let their maps use huge pages.
const READ_STEP_BYTES: u64 = 2 << 20;

/// What a manifest says of an object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Blob {
    /// SHA-256 of the content.
    pub hash: Hash,
    pub len: u64,
    /// The length once compressed.
    pub stored_len: u64,
}

pub(super) fn piece_name(hash: Hash) -> String {
    format!("{FILES}/{hash}.zst")
}

pub(super) fn range_name(folder: &str, versions: RangeInclusive<Version>, hash: Hash) -> String {
    format!("{folder}/{:010}-{:010}-{hash}.zst", versions.start(), versions.end())
}

/// The versions and the hash in the name of a range of the log.
pub(super) fn parse_range_name(folder: &str, name: &str) -> Option<(Version, Version, Hash)> {
    let mut fields = name.strip_prefix(folder)?.strip_prefix('/')?.strip_suffix(".zst")?.split('-');
    let (first, last) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
    let hash = fields.next()?.parse().ok()?;
    (range_name(folder, first..=last, hash) == name).then_some((first, last, hash))
}

/// Whether [`read`] has found no object. It may have been merged or expired meanwhile.
pub(super) fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Corrupt { detail, .. } if detail.starts_with(MISSING))
}

/// Whether a backup could have written this. Whatever else is in the bucket is left alone.
pub(super) fn is_ours(name: &str) -> bool {
    let hash = || name.strip_prefix(FILES)?.strip_prefix('/')?.strip_suffix(".zst")?.parse().ok();
    hash().is_some_and(|hash| piece_name(hash) == name) || parse_range_name(LOG, name).is_some()
}

/// The objects of all backups, finished or not.
pub(super) fn list(bucket: &Bucket) -> Result<BTreeMap<String, Stat>> {
    let mut objects = BTreeMap::new();
    for folder in [FILES, LOG] {
        let listed = bucket.list(folder)?.into_iter();
        let named = listed.map(|(name, stat)| (format!("{folder}/{name}"), stat));
        objects.extend(named.filter(|(name, _)| is_ours(name)));
    }
    Ok(objects)
}

/// In a directory an object is written as `name#N`, which no listing shows and a kill leaves.
pub(super) fn remove_partial_files(
    bucket: &Bucket,
    folder: &str,
    is_spent: impl Fn(&str) -> bool,
) -> Result<()> {
    let Some(directory) = bucket.directory() else { return Ok(()) };
    for name in disk::list(&directory.join(folder))? {
        let name = format!("{folder}/{name}");
        if name.split_once('#').is_some_and(|(stem, _)| is_spent(stem)) {
            disk::remove_all(&directory.join(name))?;
        }
    }
    Ok(())
}

/// Stores the concatenation of `content`, and returns the object's length.
pub(super) fn write(
    bucket: &Bucket,
    name: &str,
    (hash, len): (Hash, u64),
    content: &[&[u8]],
    advance: &dyn Fn(u64) -> Result<()>,
) -> Result<u64> {
    let mut upload = Upload::new(bucket, name);
    let mut encoder = zstd::Encoder::new(Vec::new(), LEVEL).context("compress", name.as_ref())?;
    for step in content.iter().flat_map(|bytes| bytes.chunks(STEP_BYTES)) {
        encoder.write_all(step).context("compress", name.as_ref())?;
        upload.write(encoder.get_ref())?;
        encoder.get_mut().clear();
        advance(step.len() as u64)?;
    }
    upload.write(&encoder.finish().context("compress", name.as_ref())?)?;
    upload.finish(|| read(bucket, name, (hash, len), |_, _| Ok(())).is_ok())
}

/// Hands at most `len` bytes to `sink`, and then fails unless they were the content of `hash`.
/// With each step, `sink` learns how many compressed bytes were fetched for it.
pub(super) fn read(
    bucket: &Bucket,
    name: &str,
    (hash, len): (Hash, u64),
    mut sink: impl FnMut(&[u8], u64) -> Result<()>,
) -> Result<()> {
    let damaged = |why: &dyn std::fmt::Display| {
        let advice = match name.starts_with(TAIL) {
            true => "its publisher soon replaces it, so try again, or use another mirror",
            false => {
                "`memiavl backup --verify` replaces it if the database still has its \
                      content; otherwise use another backup or mirror"
            }
        };
        Error::corrupt(bucket.url_of(name), format!("{why}; {advice}"))
    };
    let unreadable = |error: io::Error| error.downcast().unwrap_or_else(|error| damaged(&error));
    let download = Download::open(bucket, name)?.ok_or_else(|| damaged(&MISSING))?;
    // Frames that hold nothing could go on for ever.
    let mut allowance = len.saturating_add(len / 128).saturating_add(1024);
    let mut decoder = zstd::Decoder::new(download.take(allowance)).map_err(unreadable)?;
    decoder.window_log_max(MAX_WINDOW_LOG).map_err(unreadable)?;

    let (mut hasher, mut left, mut step) = (Sha256::new(), len, Vec::new());
    loop {
        step.clear();
        let wanted = left.saturating_add(1).min(READ_STEP_BYTES);
        let read = decoder.by_ref().take(wanted).read_to_end(&mut step).map_err(unreadable)?;
        if read == 0 {
            break;
        }
        left = (left.checked_sub(read as u64))
            .ok_or_else(|| damaged(&format!("it holds more than its {len} bytes")))?;
        hasher.update(&step);
        let before = std::mem::replace(&mut allowance, decoder.get_ref().get_ref().limit());
        sink(&step, before - allowance)?;
    }
    match left == 0 && hasher.finalize()[..] == hash.as_bytes()[..] {
        true => Ok(()),
        false => Err(damaged(&"it does not match its hash")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        sha,
        transfer::backup::{bucket::Role, connect::connect},
    };

    const CONTENT: &[u8] = &[7; 1280];

    fn frame(window_log: u32) -> Vec<u8> {
        let mut encoder = zstd::Encoder::new(Vec::new(), LEVEL).unwrap();
        encoder.window_log(window_log).unwrap();
        encoder.write_all(CONTENT).unwrap();
        encoder.finish().unwrap()
    }

    fn read_back(object: Vec<u8>) -> Result<Vec<u8>> {
        let dir = tempfile::tempdir().unwrap();
        let bucket = connect(&format!("file://{}", dir.path().display()), &[]).unwrap();
        bucket.put("object", object, Role::Transfer).unwrap();
        let (described, mut content) = ((sha::digest(&[CONTENT]).into(), 1280), Vec::new());
        read(&bucket, "object", described, |bytes, _| {
            content.extend(bytes);
            Ok(())
        })?;
        Ok(content)
    }

    #[test]
    fn largest_window_is_read_and_a_larger_one_refused() {
        assert_eq!(read_back(frame(23)).unwrap(), CONTENT);
        let error = read_back(frame(24)).unwrap_err();
        assert!(error.to_string().contains("too much memory"), "{error}");
    }

    #[test]
    fn object_may_outgrow_its_content_by_the_allowance_and_no_more() {
        let of_len = |len: usize| {
            let skipped = len - 8 - frame(23).len();
            let head = [0x184d_2a50, u32::try_from(skipped).unwrap()].map(u32::to_le_bytes);
            [head.concat(), vec![0; skipped], frame(23)].concat()
        };
        assert_eq!(read_back(of_len(1280 + 10 + 1024)).unwrap(), CONTENT);
        assert!(matches!(read_back(of_len(1280 + 10 + 1025)), Err(Error::Corrupt { .. })));
    }
}
