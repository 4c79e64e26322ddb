//! Publishes the blocks after the newest manifest: each at once, and later many in one object.

use std::{ops::RangeInclusive, path::Path};

use snapshot_format::{Hash, Version, wire::put_uvarint};

use super::{
    bucket::{Bucket, Role},
    head::Head,
    landmark::Landmark,
    log::RANGE_BYTES,
    manifest::LogRange,
    object::{self, Blob, TAIL, parse_range_name, range_name},
};
use crate::{
    Error, Result,
    directory::{Inventory, read_control},
    error::none_if_damaged,
    sha,
    wal::{Log, LogReader, has_begun},
};

/// So many small ranges become one.
const MERGED_AT_ONCE: usize = 32;
/// With so many merged ranges, a manifest is due. Every reader fetches their list with each block.
const MERGED_PER_MANIFEST: usize = 32;
const REPLACED_IN_HEAD: usize = 8;

pub(super) struct Tail {
    pub head: Head,
    pub is_head_written: bool,
    reader: LogReader,
    landmark: Landmark,
    /// The entries that no merged range has, framed as in a segment.
    entries: Vec<u8>,
    /// How many of those bytes have been sent, and in how many ranges at the end of the head's tail.
    sent_bytes: usize,
    small_ranges: usize,
    /// The version and the app hash of the last entry.
    read: (Version, Option<Hash>),
}

/// `None` unless the database has the head's version.
fn landmark_at(log: &Log, head: &Head) -> Result<Option<Landmark>> {
    let logged = || {
        let mut reader = LogReader::after(log, head.version.saturating_sub(1))?;
        let entry =
            reader.next()?.filter(|it| it.version == head.version && it.path.starts_with(&log.dir));
        Ok(entry.map(|it| (Landmark::of_entry(&it), it.seal.map(|seal| seal.app_hash))))
    };
    let saved =
        || Landmark::of_snapshot(log, head.version).map(|(landmark, hash)| (landmark, Some(hash)));
    let found = match none_if_damaged(logged())?.flatten() {
        None => none_if_damaged(saved())?,
        found => found,
    };
    let agrees =
        |own: Option<Hash>| own.zip(head.app_hash).is_none_or(|(own, stated)| own == stated);
    Ok(found.filter(|&(_, own)| agrees(own)).map(|(landmark, _)| landmark))
}

impl Tail {
    /// Fails with [`Error::RolledBack`] unless the database has the head's version.
    pub(super) fn after(head: Head, db: &Path) -> Result<Self> {
        let inventory = Inventory::read(db)?;
        let landmark = landmark_at(&inventory.log(), &head)?.ok_or(Error::RolledBack)?;
        let reader = inventory.reader_after(&inventory.log(), head.version)?;
        let (read, entries) = ((head.version, head.app_hash), Vec::new());
        Ok(Self {
            head,
            is_head_written: false,
            reader,
            landmark,
            entries,
            sent_bytes: 0,
            small_ranges: 0,
            read,
        })
    }

    /// The version of the manifest.
    pub(super) fn start(&self) -> Version {
        self.head.tail.first().map_or(self.head.version, |range| range.first - 1)
    }

    pub(super) fn is_long(&self) -> bool {
        self.head.tail.len() - self.small_ranges >= MERGED_PER_MANIFEST
    }

    /// Whether the log has got its first block, which only a manifest can place.
    pub(super) fn lacks_first_block(&self) -> Result<bool> {
        Ok(self.head.version == 0 && has_begun(&self.reader.log)?)
    }

    /// Sends what is new in the log, and returns whether the head has changed. After a failure of
    /// the store, another call goes on. After any other, the tail is of no use.
    pub(super) fn advance(&mut self, bucket: &Bucket) -> Result<bool> {
        if self.small_ranges >= MERGED_AT_ONCE || self.sent_bytes >= RANGE_BYTES {
            self.merge(bucket)?;
        }
        self.read_durable_entries()?;
        if self.read.0 > self.head.version {
            let unsent = &self.entries[self.sent_bytes..];
            self.head.tail.push(send(bucket, self.head.version + 1..=self.read.0, unsent)?);
            (self.head.version, self.head.app_hash) = self.read;
            (self.sent_bytes, self.is_head_written) = (self.entries.len(), false);
            self.small_ranges += 1;
        }
        if self.is_head_written {
            return Ok(false);
        }
        self.head.write(bucket, Role::Transfer)?;
        self.is_head_written = true;
        Ok(true)
    }

    fn read_durable_entries(&mut self) -> Result<()> {
        let db = self.reader.log.db().to_owned();
        let is_rolling_back = || match read_control(&db)? {
            control if control.rollbacks != self.head.branch => Err(Error::RolledBack),
            control => Ok(control.rollback_to.is_some()),
        };
        // Until a rollback has ended, the log has blocks that no longer count.
        if is_rolling_back()? || self.head.version == 0 {
            return Ok(());
        }
        if !self.landmark.stands() {
            return Err(Error::RolledBack);
        }
        let before = self.read.0;
        while self.entries.len() < RANGE_BYTES
            && let Some(entry) = self.reader.next()?
        {
            self.read = (entry.version, entry.seal.map(|seal| seal.app_hash));
            self.landmark = Landmark::of_entry(&entry);
            put_uvarint(&mut self.entries, entry.bytes.len() as u64);
            self.entries.extend_from_slice(entry.bytes);
        }
        self.reader.release();
        if self.read.0 > before {
            // The node may not have synced them, and must never lose a block that others have.
            self.reader.log.sync_past(before)?;
            is_rolling_back()?;
        }
        Ok(())
    }

    /// Replaces the small ranges with one. The next head says so.
    pub(super) fn merge(&mut self, bucket: &Bucket) -> Result<()> {
        let Head { tail, replaced, version, .. } = &mut self.head;
        let from = tail.len() - self.small_ranges;
        if self.small_ranges > 1 {
            let merged =
                send(bucket, tail[from].first..=*version, &self.entries[..self.sent_bytes])?;
            let small = Vec::from_iter(tail.splice(from.., [merged]));
            keep_last(replaced, small);
        }
        self.entries.drain(..self.sent_bytes);
        // A single block may have been huge.
        self.entries.shrink_to(RANGE_BYTES);
        (self.sent_bytes, self.small_ranges) = (0, 0);
        Ok(())
    }

    /// Goes on from a manifest that was made at the end of a merged range.
    pub(super) fn stand_on(&mut self, manifest: Head) {
        let covered = self.head.tail.partition_point(|range| range.last <= manifest.version);
        let last_covered = self.head.tail.drain(..covered).next_back();
        keep_last(&mut self.head.replaced, last_covered);
        (self.head.manifest, self.head.rules) = (manifest.manifest, manifest.rules);
        self.is_head_written = false;
    }
}

fn keep_last(replaced: &mut Vec<LogRange>, more: impl IntoIterator<Item = LogRange>) {
    replaced.extend(more);
    replaced.sort_by_key(|range| (range.last, range.first));
    replaced.drain(..replaced.len().saturating_sub(REPLACED_IN_HEAD));
}

fn send(bucket: &Bucket, versions: RangeInclusive<Version>, entries: &[u8]) -> Result<LogRange> {
    let (hash, len) = (sha::digest(&[entries]).into(), entries.len() as u64);
    let name = range_name(TAIL, versions.clone(), hash);
    let stored_len = object::write(bucket, &name, (hash, len), &[entries], &|_| Ok(()))?;
    let (first, last) = versions.into_inner();
    Ok(LogRange { first, last, blob: Blob { hash, len, stored_len }, is_tail: true })
}

/// Removes the ranges that end by `version`, but for those that the head still names.
pub(super) fn sweep(bucket: &Bucket, head: &Head, version: Version) -> Result<()> {
    let is_spent = |name: &str| {
        parse_range_name(TAIL, name).is_some_and(|(_, last, _)| last <= version)
            && head.replaced.iter().all(|range| range.name() != name)
    };
    let names = bucket.list(TAIL)?.into_keys().map(|name| format!("{TAIL}/{name}"));
    bucket.delete(&Vec::from_iter(names.filter(|name| is_spent(name))), Role::Transfer)?;
    object::remove_partial_files(bucket, TAIL, is_spent)
}
