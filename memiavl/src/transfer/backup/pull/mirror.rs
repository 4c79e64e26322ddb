//! What a mirror claims to have, as of one reading of its head.

use std::collections::BTreeMap;

use snapshot_format::{
    Hash, Version,
    log::{Dialect, Entry},
    seal::Seal,
    wire::take_uvarint,
};

use crate::{
    BackupInfo, Error, Options, Result,
    error::{InFile, IoContext},
    limits::check_ratio,
    transfer::backup::{
        bucket::Bucket,
        catalog::{self, no_backup},
        directory,
        head::Head,
        manifest::{LogRange, Manifest},
        staging::Staging,
    },
};

/// For blocks that the newest backup no longer has, so many earlier ones are searched.
const MAX_EARLIER_BACKUPS: usize = 64;
/// A range is held in memory. Only a genesis makes a longer one, and a snapshot has that too.
const MAX_RANGE_BYTES: u64 = 1 << 30;
/// A request takes about as long as so many bytes do.
const REQUEST_COST: u64 = 16 << 10;

pub(super) struct Mirror<'a> {
    pub bucket: &'a Bucket,
    pub staging: &'a Staging,
    pub options: &'a Options,
    pub head: Head,
    /// The version that is wanted.
    pub target: Version,
    /// By their first and last version.
    ranges: BTreeMap<(Version, Version), LogRange>,
    /// The most recent one that has the target, once it is found.
    manifest: Option<Manifest>,
    /// The chain's first version, if a manifest has told it.
    first_version: Option<Version>,
    unread: Unread,
}

enum Unread {
    Newest,
    Earlier { source: String, ids: Option<Vec<String>> },
}

pub(super) struct Block<'a> {
    pub version: Version,
    /// Go's entries have none.
    pub app_hash: Option<Hash>,
    pub entry: Entry<'a>,
}

/// Backups of earlier releases have no head, so their newest manifest stands for it.
pub(super) fn read_head(bucket: &Bucket) -> Result<Head> {
    if let Some(head) = Head::read(bucket)? {
        return Ok(head);
    }
    directory::check_may_have_backups(bucket)?;
    let id = catalog::ids(bucket, None)?.pop().ok_or_else(|| no_backup(bucket, "backup".into()))?;
    Ok(Head::of(&id, &catalog::manifest(bucket, &id)??))
}

impl<'a> Mirror<'a> {
    pub(super) fn new(
        bucket: &'a Bucket,
        staging: &'a Staging,
        options: &'a Options,
        head: Head,
        target: Version,
    ) -> Self {
        let (ranges, manifest, first_version) = Default::default();
        let unread = Unread::Newest;
        let mut mirror = Self {
            bucket,
            staging,
            options,
            head,
            target,
            ranges,
            manifest,
            first_version,
            unread,
        };
        mirror.note(Vec::from_iter(mirror.head.ranges().cloned()));
        mirror
    }

    fn note(&mut self, ranges: Vec<LogRange>) {
        for range in ranges.into_iter().filter(|range| range.blob.len <= MAX_RANGE_BYTES) {
            self.ranges.entry((range.first, range.last)).or_insert(range);
        }
    }

    /// Reads one more manifest. Returns whether there was one that reaches `version`.
    fn read_back(&mut self, version: Version) -> Result<bool> {
        let Self { bucket, head, .. } = self;
        let manifest = match &mut self.unread {
            Unread::Newest => {
                let manifest = catalog::extended(bucket, &head.manifest, Some(head))??;
                self.unread = Unread::Earlier { source: manifest.source.clone(), ids: None };
                manifest
            }
            Unread::Earlier { source, ids } => {
                let ids = match ids {
                    Some(ids) => ids,
                    none => none.insert(earlier_ids(bucket, head)?),
                };
                let Some(id) = ids.pop() else { return Ok(false) };
                match catalog::manifest(bucket, &id)? {
                    Ok(it) if it.branch == head.branch && it.source == *source => it,
                    // It has expired, or its blocks may be others.
                    _ => return Ok(true),
                }
            }
        };
        let reaches = manifest.version >= version;
        self.note(manifest.log.clone());
        if manifest.snapshots.first() == Some(&0) {
            self.first_version = self.first_version.or(manifest.log.first().map(|it| it.first));
        }
        if self.manifest.is_none() && BackupInfo::of("", &manifest).has(self.target) {
            self.manifest = Some(manifest);
        }
        Ok(reaches)
    }

    /// The most recent backup that has the target.
    pub(super) fn manifest(&mut self) -> Result<Option<&Manifest>> {
        while self.manifest.is_none() && self.read_back(self.target)? {}
        Ok(self.manifest.as_ref())
    }

    /// The ranges that lead from `version` to the target, if there are any such.
    pub(super) fn route_after(&mut self, version: Version) -> Result<Option<Vec<LogRange>>> {
        loop {
            let before =
                if version == 0 { self.first_version.map(|it| it - 1) } else { Some(version) };
            let route = before.and_then(|before| cover(self.ranges.values(), before, self.target));
            if route.is_some() || !self.read_back(version)? {
                return Ok(route);
            }
        }
    }

    /// `None` if it does not tell.
    pub(super) fn app_hash_at(&mut self, version: Version) -> Result<Option<Hash>> {
        if version == self.head.version {
            return Ok(self.head.app_hash);
        }
        loop {
            let having = self.ranges.values().filter(|range| range.has(version));
            if let Some(range) = having.min_by_key(|range| range.blob.stored_len) {
                let mut found = None;
                self.for_each_block(range, &self.fetch(range)?, |block| {
                    found = found.or(block.app_hash.filter(|_| block.version == version));
                    Ok(())
                })?;
                return Ok(found);
            }
            if let Some(manifest) =
                self.manifest.as_ref().filter(|it| it.snapshots.contains(&version))
            {
                self.staging.prepare()?;
                let described = self.staging.describe(self.bucket, manifest, version, self.options);
                return Ok(Some(described?.0.app_hash()));
            }
            if !self.read_back(version)? {
                return Ok(None);
            }
        }
    }

    pub(super) fn fetch(&self, range: &LogRange) -> Result<Vec<u8>> {
        let (mut content, mut compressed) = (Vec::new(), 0);
        self.staging.read(self.bucket, range, |bytes, stored| {
            compressed += stored;
            let inflated = (content.len() + bytes.len()) as u64;
            check_ratio(inflated, compressed, self.options.max_decompression_ratio)?;
            let reserved = content.try_reserve(bytes.len()).map_err(std::io::Error::from);
            reserved.context("read", range.name().as_ref())?;
            content.extend_from_slice(bytes);
            Ok(())
        })?;
        Ok(content)
    }

    pub(super) fn for_each_block(
        &self,
        range: &LogRange,
        mut content: &[u8],
        mut visit: impl FnMut(Block<'_>) -> Result<()>,
    ) -> Result<()> {
        let url = self.bucket.url_of(&range.name());
        let dialect = if self.head.sei { Dialect::Sei } else { Dialect::Cronos };
        for version in range.first..=range.last {
            let len = take_uvarint(&mut content).and_then(|len| usize::try_from(len).ok());
            let bytes = len.and_then(|len| content.split_off(..len));
            let bytes =
                bytes.ok_or_else(|| Error::corrupt(&url, format!("it lacks block {version}")))?;
            let seal = Seal::decode(bytes).in_file(url.as_ref())?;
            let entry = Entry::decode(bytes, dialect).in_file(url.as_ref())?;
            if seal.map(|seal| seal.version).or(entry.version).is_some_and(|it| it != version) {
                return Err(Error::corrupt(
                    &url,
                    format!("it has another block in the place of {version}"),
                ));
            }
            visit(Block { version, app_hash: seal.map(|seal| seal.app_hash), entry })?;
        }
        Ok(())
    }
}

/// Oldest first.
fn earlier_ids(bucket: &Bucket, head: &Head) -> Result<Vec<String>> {
    let mut ids = catalog::ids(bucket, Some(head))?;
    ids.retain(|id| catalog::number_of(id) < catalog::number_of(&head.manifest));
    Ok(ids.split_off(ids.len().saturating_sub(MAX_EARLIER_BACKUPS)))
}

/// At each step it takes the range that costs least for a block. They come by their first version.
fn cover<'a>(
    ranges: impl Iterator<Item = &'a LogRange>,
    mut reached: Version,
    target: Version,
) -> Option<Vec<LogRange>> {
    let (mut ranges, mut begun, mut route) = (ranges.peekable(), Vec::new(), Vec::new());
    while reached < target {
        begun.extend(std::iter::from_fn(|| ranges.next_if(|range| range.first <= reached + 1)));
        begun.retain(|range| range.last > reached);
        let cost = |range: &&&LogRange| {
            range.blob.stored_len.saturating_add(REQUEST_COST)
                / u64::from(range.last.min(target) - reached)
        };
        let best = *begun.iter().min_by_key(cost)?;
        reached = best.last;
        route.push(best.clone());
    }
    Some(route)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::backup::{connect::connect, object::Blob};

    fn range(first: Version, last: Version) -> LogRange {
        let len = u64::from(last - first + 1) * 10_000;
        LogRange {
            first,
            last,
            blob: Blob { hash: Hash::EMPTY, len, stored_len: len },
            is_tail: true,
        }
    }

    #[test]
    fn reader_who_is_just_behind_takes_small_ranges_and_one_who_is_further_the_merged_one() {
        let ranges = [range(1, 32), range(30, 30), range(31, 31), range(32, 32), range(33, 33)];
        let route = |after, target| {
            let route = cover(ranges.iter(), after, target)?;
            Some(Vec::from_iter(route.iter().map(|range| range.first)))
        };
        assert_eq!(route(30, 33), Some(vec![31, 32, 33]));
        assert_eq!(route(20, 33), Some(vec![1, 33]));
        assert_eq!(route(30, 34), None);
    }

    #[test]
    fn longest_range_is_taken_and_a_longer_one_passed_over() {
        let bucket = connect("file:///unused", &[]).unwrap();
        let (staging, options) = (Staging::within("/unused".as_ref()), Options::default());
        for (len, is_taken) in [(1 << 30, true), ((1 << 30) + 1, false)] {
            let mut tail = vec![range(2, 2)];
            tail[0].blob.len = len;
            let (manifest, rules, app_hash, replaced) = Default::default();
            let head = Head {
                manifest,
                branch: 0,
                rules,
                sei: false,
                version: 2,
                app_hash,
                tail,
                replaced,
            };
            let mirror = Mirror::new(&bucket, &staging, &options, head, 2);
            assert_eq!(cover(mirror.ranges.values(), 1, 2).is_some(), is_taken);
        }
    }
}
