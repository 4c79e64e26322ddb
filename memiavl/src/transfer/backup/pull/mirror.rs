//! What a mirror claims to have, as of one reading of its head.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use snapshot_format::{
    Hash, Version,
    log::{Dialect, Entry},
    seal::Seal,
    wire::take_uvarint,
};

use super::legs::{Leg, cover};
use crate::{
    BackupInfo, Error, Options, Result,
    error::{InFile, IoContext},
    limits::check_ratio,
    snapshot::dir,
    transfer::backup::{
        bucket::Bucket,
        catalog::{self, no_backup},
        directory,
        head::Head,
        id::number_of,
        manifest::{LogRange, Manifest},
        object::Blob,
        staging::Staging,
    },
};

/// For blocks that the newest backup no longer has, so many earlier ones are searched.
const MAX_EARLIER_BACKUPS: usize = 64;

pub(super) struct Mirror<'a> {
    pub bucket: &'a Bucket,
    pub staging: &'a Staging,
    pub options: &'a Options,
    pub head: Head,
    /// The version that is wanted.
    pub target: Version,
    /// By their first and last version.
    legs: BTreeMap<(Version, Version), Leg>,
    /// The most recent one that has the target, once it is found.
    manifest: Option<Manifest>,
    /// The one that goes furthest back, of those that lead to the head.
    oldest: Option<Manifest>,
    /// Its later versions may be of an abandoned fork.
    oldest_through: Version,
    /// The ids of the earlier ones that are yet to be read.
    unread: Option<Vec<String>>,
    /// The range that was last read for an app hash, if it has later blocks too.
    consulted: Mutex<Option<(Blob, Vec<u8>)>>,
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
        let (legs, manifest, oldest, oldest_through, unread, consulted) = Default::default();
        let mut mirror = Self {
            bucket,
            staging,
            options,
            head,
            target,
            legs,
            manifest,
            oldest,
            oldest_through,
            unread,
            consulted,
        };
        mirror.note(&Vec::from_iter(mirror.head.ranges().cloned()), Version::MAX);
        mirror
    }

    fn note(&mut self, ranges: &[LogRange], through: Version) {
        for leg in ranges.iter().filter_map(|range| Leg::through(range, through)) {
            self.legs.entry((leg.range.first, leg.last)).or_insert(leg);
        }
    }

    /// Reads one more manifest. Returns whether it is worth going on, to find `version`.
    fn read_back(&mut self, version: Version) -> Result<bool> {
        let Some(newer) = &self.oldest else {
            let newest = catalog::extended(self.bucket, &self.head.manifest, Some(&self.head))??;
            self.accept(newest, Version::MAX);
            return Ok(true);
        };
        let start = newer.snapshots.first().copied().unwrap_or(0);
        let unread = match &mut self.unread {
            _ if start <= version => return Ok(false),
            Some(ids) => ids,
            none => none.insert(earlier_ids(self.bucket, &self.head)?),
        };
        let Some(id) = unread.pop() else { return Ok(false) };
        // It may have expired.
        if let Ok(earlier) = catalog::manifest(self.bucket, &id)?
            && self.leads_to(&earlier, newer, start)?
        {
            self.accept(earlier, start);
        }
        Ok(true)
    }

    fn accept(&mut self, manifest: Manifest, through: Version) {
        self.note(&manifest.log, through);
        if self.manifest.is_none()
            && self.target <= through
            && BackupInfo::of("", &manifest).has(self.target)
        {
            self.manifest = Some(manifest.clone());
        }
        (self.oldest, self.oldest_through) = (Some(manifest), through);
    }

    /// Whether `earlier` has the blocks before the snapshot with which `newer` starts. It may be of
    /// an abandoned fork, or of another chain.
    fn leads_to(&self, earlier: &Manifest, newer: &Manifest, start: Version) -> Result<bool> {
        let Some(range) = earlier.log.iter().find(|range| range.has(start)) else {
            return Ok(false);
        };
        let path = format!("{}/{}", dir::name(start), dir::METADATA);
        let [own, theirs] =
            [newer, earlier].map(|it| it.files.iter().find(|file| file.path == path));
        let stated = || match earlier.version == start {
            true => Ok(earlier.app_hash),
            false => {
                Leg::through(range, start).map_or(Ok(None), |leg| self.sealed_in(&leg.range, start))
            }
        };
        Ok(earlier.sei == newer.sei
            && (own.is_some_and(|own| Some(own) == theirs)
                || stated()? == Some(self.described(newer, start)?)))
    }

    fn sealed_in(&self, range: &LogRange, version: Version) -> Result<Option<Hash>> {
        let (mut found, content) = (None, self.fetch(range)?);
        self.for_each_block(range, &content, |block| {
            found = found.or(block.app_hash.filter(|_| block.version == version));
            Ok(())
        })?;
        *self.consulted.lock() = (range.last > version).then_some((range.blob, content));
        Ok(found)
    }

    fn described(&self, manifest: &Manifest, snapshot: Version) -> Result<Hash> {
        self.staging.prepare()?;
        Ok(self.staging.describe(self.bucket, manifest, snapshot, self.options)?.0.app_hash())
    }

    /// The most recent backup that has the target.
    pub(super) fn manifest(&mut self) -> Result<Option<&Manifest>> {
        while self.manifest.is_none() && self.read_back(self.target)? {}
        Ok(self.manifest.as_ref())
    }

    /// The legs that lead from `version` to the target, if there are any such.
    pub(super) fn route_after(&mut self, version: Version) -> Result<Option<Vec<Leg>>> {
        loop {
            // After the empty snapshot comes the initial version, whatever that is.
            let from_genesis = self.oldest.as_ref().filter(|it| it.snapshots.first() == Some(&0));
            let before = match from_genesis.and_then(|it| it.log.first()) {
                _ if version > 0 => Some(version),
                first => first.map(|range| range.first - 1),
            };
            // The blocks after a version may outlast it, and prove nothing about the database's.
            let before = before.filter(|_| self.has(version));
            let route = before.and_then(|before| cover(self.legs.values(), before, self.target));
            if route.is_some() || !self.read_back(version)? {
                return Ok(route);
            }
        }
    }

    /// As far as is known so far. The tail follows the last version of the head's manifest.
    fn has(&self, version: Version) -> bool {
        version == 0
            || self.head.tail.first().map_or(self.head.version, |it| it.first - 1) == version
            || self.legs_with(version).next().is_some()
            || self.snapshots().any(|(snapshot, _)| snapshot == version)
    }

    /// Of those that are known so far.
    pub(super) fn legs_with(&self, version: Version) -> impl Iterator<Item = &Leg> {
        self.legs.values().filter(move |leg| (leg.range.first..=leg.last).contains(&version))
    }

    /// Where it tells no app hash for `version`, the last one before for which it may.
    pub(super) fn last_before(&self, version: Version) -> Option<Version> {
        let snapshots = self.snapshots().map(|(snapshot, _)| snapshot);
        // A block without a hash is Go's, and so are those before it, as a rule.
        let is_in_gap = self.legs_with(version).next().is_none();
        let blocks = self.legs.values().filter(|_| is_in_gap).map(|leg| leg.last);
        snapshots.chain(blocks).filter(|&it| it < version).max()
    }

    /// Those of the manifests at hand, as far as they lead to the head.
    fn snapshots(&self) -> impl Iterator<Item = (Version, &Manifest)> {
        let known = [(&self.manifest, self.target), (&self.oldest, self.oldest_through)];
        known.into_iter().flat_map(|(manifest, through)| {
            let all = manifest.iter().flat_map(|it| it.snapshots.iter().map(move |&at| (at, it)));
            all.filter(move |&(at, _)| at <= through)
        })
    }

    /// `None` if it does not tell.
    pub(super) fn app_hash_at(&mut self, version: Version) -> Result<Option<Hash>> {
        if version == self.head.version {
            return Ok(self.head.app_hash);
        }
        loop {
            // A snapshot's metadata is small, and has the hash even if the block is lost or Go's.
            if let Some((_, manifest)) = self.snapshots().find(|&(at, _)| at == version) {
                return self.described(manifest, version).map(Some);
            }
            if let Some(leg) = self.legs_with(version).min_by_key(|leg| leg.range.blob.stored_len) {
                return self.sealed_in(&leg.range, version);
            }
            if !self.read_back(version)? {
                return Ok(None);
            }
        }
    }

    pub(super) fn fetch(&self, range: &LogRange) -> Result<Vec<u8>> {
        if let Some((_, content)) = self.consulted.lock().take_if(|it| it.0 == range.blob) {
            return Ok(content);
        }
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
    ids.retain(|id| number_of(id) < number_of(&head.manifest));
    Ok(ids.split_off(ids.len().saturating_sub(MAX_EARLIER_BACKUPS)))
}
