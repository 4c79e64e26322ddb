//! The changes to one store since a snapshot, in key order, from all runs that have some.

use std::panic::{RefUnwindSafe, UnwindSafe};

use snapshot_format::{
    Version,
    history::{STORE_PREFIX_LEN, record_key},
};

use crate::{
    Result,
    history::Seeker,
    tree::{ChangeScan, Passed, PastChange},
};

/// Goes through the keys of one store in one run.
pub(super) struct RunKeys {
    seeker: Seeker,
    store: u32,
    /// The next key, as the records have it; `None` at the end.
    key: Option<Vec<u8>>,
}

impl RunKeys {
    pub(super) fn new(seeker: Seeker, store: u32) -> Self {
        Self { seeker, store, key: None }
    }

    fn key(&self) -> Option<&[u8]> {
        self.key.as_ref()?.get(STORE_PREFIX_LEN..)
    }

    /// Moves to the first key from `bound` on or, in reverse, to the last key below it. It may go
    /// further, past keys that no `wanted` version has written.
    fn seek(&mut self, mut bound: Vec<u8>, wanted: Wanted, reverse: bool) -> Result<()> {
        let is_before = |(key, _): (&[u8], Version)| key < bound.as_slice();
        let is_skipped = |version| version <= wanted.after || version > wanted.through;
        let found = match reverse {
            true => self.seeker.before(is_before, is_skipped),
            false => self.seeker.after(is_before, is_skipped),
        };
        let found = found?.filter(|found| found.key.starts_with(&self.store.to_be_bytes()));
        self.key = found.map(|found| {
            found.key.clone_into(&mut bound);
            bound
        });
        Ok(())
    }

    /// Moves on, and returns the last `wanted` write to the key that it leaves, if that `is_needed`.
    fn pass(
        &mut self,
        wanted: Wanted,
        is_needed: bool,
        reverse: bool,
    ) -> Result<Option<PastChange>> {
        let Some(mut key) = self.key.take() else { return Ok(None) };
        let write = if is_needed { self.seeker.last_write(&key, wanted.through)? } else { None };
        let write = write.filter(|write| write.version > wanted.after);
        let change = write.map(|write| PastChange {
            key: write.key[STORE_PREFIX_LEN..].to_vec(),
            version: write.version,
            payload: write.payload.to_vec(),
        });
        key.extend((!reverse).then_some(0));
        self.seek(key, wanted, reverse).map(|()| change)
    }
}

/// The versions after a snapshot, through the one that is read.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub after: Version,
    pub through: Version,
}

pub(super) struct Scan {
    /// The newest first.
    pub runs: Vec<RunKeys>,
    pub wanted: Wanted,
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub reverse: bool,
    pub has_begun: bool,
}

// A run changes only in what it remembers of its checks.
impl UnwindSafe for Scan {}
impl RefUnwindSafe for Scan {}

impl Scan {
    fn begin(&mut self) -> Result<()> {
        for keys in &mut self.runs {
            let bound = match (self.reverse, &self.end) {
                (false, _) => record_key(keys.store, &self.start),
                (true, Some(end)) => record_key(keys.store, end),
                (true, None) => record_key(keys.store.saturating_add(1), &[]),
            };
            keys.seek(bound, self.wanted, self.reverse)?;
        }
        self.has_begun = true;
        Ok(())
    }

    fn is_within(&self, key: &[u8], limit: Option<&[u8]>) -> bool {
        match self.reverse {
            false => {
                limit.is_none_or(|it| key <= it) && self.end.as_deref().is_none_or(|end| key < end)
            }
            true => limit.is_none_or(|it| key >= it) && key >= self.start.as_slice(),
        }
    }
}

impl ChangeScan for Scan {
    fn next(&mut self, limit: Option<&[u8]>) -> Result<Option<Passed>> {
        if !self.has_begun {
            self.begin()?;
        }
        let keys = self.runs.iter().filter_map(RunKeys::key);
        let next = match if self.reverse { keys.max() } else { keys.min() } {
            Some(key) if self.is_within(key, limit) => key.to_vec(),
            _ => return Ok(None),
        };
        let mut change = None;
        for keys in self.runs.iter_mut().filter(|keys| keys.key() == Some(&next)) {
            let is_needed = change.is_none();
            change = change.or(keys.pass(self.wanted, is_needed, self.reverse)?);
        }
        Ok(Some(change.map_or(Passed::OtherKey, Passed::Change)))
    }
}
