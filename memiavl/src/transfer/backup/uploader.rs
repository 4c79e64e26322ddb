//! Puts content into the bucket, unless it is there and sound.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;
use snapshot_format::Hash;

use super::{
    bucket::{Bucket, Stat},
    catalog,
    lease::Lease,
    manifest::Manifest,
    object::{self, Blob},
};
use crate::{Error, Result, Stage, progress::Observer, sha};

// The newest manifests name nearly all that is reused; the rest is read back.
const WITNESSES: usize = 8;

#[derive(Default, Clone, Copy)]
pub(super) struct Tally {
    pub uploaded_bytes: u64,
    pub uploaded_objects: u64,
    pub reused_objects: u64,
    pub repaired_objects: u64,
}

#[derive(Default)]
struct Slot {
    was_sought: bool,
    /// Once the object is known to be sound.
    stored_len: Option<u64>,
}

pub(super) struct Uploader<'a> {
    bucket: &'a Bucket,
    lease: &'a Lease<'a>,
    observer: &'a Observer,
    present: BTreeMap<String, Stat>,
    /// The objects that are reused without being read back.
    trusted: HashSet<String>,
    /// The newest manifests, newest first. They tell what need not be read from the database.
    pub earlier: Vec<Manifest>,
    /// Each object that this run has dealt with; locked meanwhile.
    settled: Mutex<HashMap<String, Arc<Mutex<Slot>>>>,
    /// Bytes done, and in all.
    progress: Mutex<(u64, u64)>,
    pub tally: Mutex<Tally>,
}

impl<'a> Uploader<'a> {
    /// Unless it is to `verify` all, it trusts an object that has the length that a manifest
    /// gives it, and has not been written since.
    pub(super) fn new(
        bucket: &'a Bucket,
        lease: &'a Lease<'a>,
        observer: &'a Observer,
        verify: bool,
    ) -> Result<Self> {
        let present = object::list(bucket)?;
        let (mut trusted, mut earlier) = (HashSet::new(), Vec::new());
        let witnesses = if verify { Vec::new() } else { catalog::manifests(bucket)? };
        for witness in witnesses.iter().rev().take(WITNESSES) {
            let Ok(manifest) = catalog::manifest(bucket, &witness.id)? else { continue };
            let untouched = manifest.objects().filter(|(name, blob)| {
                present.get(name).is_some_and(|stat| {
                    stat.len == blob.stored_len && stat.modified < witness.stat.modified
                })
            });
            trusted.extend(untouched.map(|(name, _)| name));
            earlier.push(manifest);
        }
        let (settled, progress, tally) = Default::default();
        Ok(Self { bucket, lease, observer, present, trusted, earlier, settled, progress, tally })
    }

    /// The names of the objects that were there at the start.
    pub(super) fn present(&self) -> impl Iterator<Item = &str> {
        self.present.keys().map(String::as_str)
    }

    /// Starts the progress anew.
    pub(super) fn expect(&self, bytes: u64) {
        *self.progress.lock() = (0, bytes);
        self.advance(0);
    }

    pub(super) fn advance(&self, bytes: u64) {
        let mut progress = self.progress.lock();
        progress.0 += bytes;
        self.observer.report(Stage::Uploading, progress.0, progress.1);
    }

    /// Stores the concatenation of `content`, under the name that goes with its hash.
    pub(super) fn store(&self, content: &[&[u8]], name: impl Fn(Hash) -> String) -> Result<Blob> {
        self.lease.keep()?;
        let hash = sha::digest(content).into();
        let (name, len) = (name(hash), content.iter().map(|bytes| bytes.len() as u64).sum());
        let slot = self.settled.lock().entry(name.clone()).or_default().clone();
        let mut slot = slot.lock();
        if let Some(stored_len) = self.seek(&mut slot, &name, hash, len)? {
            self.advance(len);
            return Ok(Blob { hash, len, stored_len });
        }
        let advance = |bytes| {
            self.advance(bytes);
            self.lease.keep()
        };
        let stored_len = object::write(self.bucket, &name, (hash, len), content, &advance)?;
        slot.stored_len = Some(stored_len);
        let mut tally = self.tally.lock();
        tally.uploaded_bytes += stored_len;
        tally.uploaded_objects += 1;
        Ok(Blob { hash, len, stored_len })
    }

    /// The object that an earlier manifest describes so, if it is still there and sound.
    pub(super) fn recall(&self, name: &str, blob: Blob) -> Result<Option<Blob>> {
        self.lease.keep()?;
        let slot = self.settled.lock().entry(name.to_owned()).or_default().clone();
        let stored_len = self.seek(&mut slot.lock(), name, blob.hash, blob.len)?;
        Ok(stored_len.map(|stored_len| Blob { stored_len, ..blob }))
    }

    /// The object's stored length, if it need not be sent.
    fn seek(&self, slot: &mut Slot, name: &str, hash: Hash, len: u64) -> Result<Option<u64>> {
        if !slot.was_sought {
            *slot = Slot { stored_len: self.reuse(name, hash, len)?, was_sought: true };
        }
        Ok(slot.stored_len)
    }

    fn reuse(&self, name: &str, hash: Hash, len: u64) -> Result<Option<u64>> {
        let Some(stat) = self.present.get(name) else { return Ok(None) };
        if !self.trusted.contains(name) {
            match object::read(self.bucket, name, (hash, len), |_, _| self.lease.keep()) {
                Err(Error::Corrupt { path, .. }) => {
                    tracing::warn!(object = %path.display(), "replacing a damaged object");
                    self.tally.lock().repaired_objects += 1;
                    return Ok(None);
                }
                read => read?,
            }
        }
        self.tally.lock().reused_objects += 1;
        Ok(Some(stat.len))
    }
}
