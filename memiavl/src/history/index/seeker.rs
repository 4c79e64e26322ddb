//! Finds records in a run. It keeps the last block that it read, so nearby places cost little.

use std::{
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use snapshot_format::{
    FormatError, Version,
    history::{ALL_ROOTS_EVERY, BLOCKS_KEY, BlockRecord, Root},
    run::{BLOCK_BYTES, Record},
};

use super::run::OpenSegment;
use crate::{Result, history::Run};

/// Once a reader has gone on to a neighbouring block, so many more are likely to follow.
const FETCHED_BLOCKS: usize = 12;

type Place<'a> = (&'a [u8], Version);

pub(crate) struct Seeker {
    pub run: Arc<Run>,
    /// The block that the rest is from.
    number: Option<usize>,
    keys: Vec<u8>,
    slots: Vec<Slot>,
}

struct Slot {
    key: Range<usize>,
    version: Version,
    /// In the run.
    payload: Range<usize>,
}

impl Seeker {
    pub(crate) fn new(run: Arc<Run>) -> Self {
        Self { run, number: None, keys: Vec::new(), slots: Vec::new() }
    }

    fn load(&mut self, number: usize) -> Result<()> {
        let last = self.number.take();
        if last != Some(number) {
            let more = |is_towards: bool| usize::from(is_towards) * FETCHED_BLOCKS;
            let start = number.saturating_sub(more(last == Some(number + 1)));
            let end = number + 1 + more(last.is_some_and(|last| last + 1 == number));
            self.run.fetch_for(number, start..end);
            let (mut records, mut key) = (self.run.records(number)?, 0..0);
            self.keys.clear();
            self.slots.clear();
            self.keys.reserve(BLOCK_BYTES);
            self.slots.reserve(BLOCK_BYTES / 32);
            while let Some((shared, record)) = self.run.checked(records.next_part(key.len()))? {
                if shared < key.len() || !record.key.is_empty() {
                    let start = self.keys.len();
                    self.keys.extend_from_within(key.start..key.start + shared);
                    self.keys.extend_from_slice(record.key);
                    key = start..self.keys.len();
                }
                let start = record.payload.as_ptr().addr() - self.run.bytes.as_ptr().addr();
                let payload = start..start + record.payload.len();
                self.slots.push(Slot { key: key.clone(), version: record.version, payload });
            }
        }
        self.number = Some(number);
        Ok(())
    }

    fn record(&self, position: usize) -> Option<Record<'_>> {
        let Slot { key, version, payload } = self.slots.get(position)?;
        let (key, payload) = (&self.keys[key.clone()], &self.run.bytes[payload.clone()]);
        Some(Record { key, version: *version, payload })
    }

    /// Loads the block with the last record that `is_before` a place, and counts those in it.
    fn count_before(&mut self, is_before: &impl Fn(Place<'_>) -> bool) -> Result<usize> {
        let count = |own: &Self| {
            own.slots.partition_point(|it| is_before((&own.keys[it.key.clone()], it.version)))
        };
        let nearby = self.number.map(|_| count(self));
        if let Some(inside) = nearby.filter(|count| (1..self.slots.len()).contains(count)) {
            return Ok(inside);
        }
        let number = self.run.search(is_before)?;
        self.load(number)?;
        let found = count(self);
        let mut is_misled = found == 0 && number > 0;
        if found == self.slots.len() && number + 1 < self.run.blocks() {
            let (mut next, mut key) = (self.run.records(number + 1)?, Vec::new());
            let first = self.run.checked(next.next(&mut key))?;
            is_misled |= first.is_none_or(|(version, _)| is_before((&key, version)));
        }
        match is_misled {
            true => Err(self.run.damaged("its directory does not fit its blocks")),
            false => Ok(found),
        }
    }

    /// The last record that `is_before` a place. Within its block, it goes back past those whose
    /// version `is_skipped`.
    pub(in crate::history) fn before(
        &mut self,
        is_before: impl Fn(Place<'_>) -> bool,
        is_skipped: impl Fn(Version) -> bool,
    ) -> Result<Option<Record<'_>>> {
        let count = self.count_before(&is_before)?;
        let found = self.slots[..count].iter().rposition(|slot| !is_skipped(slot.version));
        Ok(found.or((count > 0).then_some(0)).and_then(|position| self.record(position)))
    }

    /// The first record that is not. Within its block, it goes on past those whose version `is_skipped`.
    pub(crate) fn after(
        &mut self,
        is_before: impl Fn(Place<'_>) -> bool,
        is_skipped: impl Fn(Version) -> bool,
    ) -> Result<Option<Record<'_>>> {
        let mut count = self.count_before(&is_before)?;
        let next = self.number.map(|number| number + 1).filter(|&next| next < self.run.blocks());
        if let Some(next) = next.filter(|_| count == self.slots.len()) {
            self.load(next)?;
            count = 0;
        }
        let but_last = self.slots[count..].split_last().map_or(&[][..], |(_, others)| others);
        Ok(self.record(count + but_last.iter().take_while(|it| is_skipped(it.version)).count()))
    }

    /// The last write to `key` at or before `version`.
    pub(crate) fn last_write(
        &mut self,
        key: &[u8],
        version: Version,
    ) -> Result<Option<Record<'_>>> {
        Ok(self
            .before(|place| place <= (key, version), |_| false)?
            .filter(|found| found.key == key))
    }

    /// Goes through the records of `key` from `version` back, while `take` asks for more and the
    /// block has them. Returns whether there is any.
    pub(in crate::history) fn go_back(
        &mut self,
        key: &[u8],
        version: Version,
        mut take: impl FnMut(Record<'_>) -> Result<bool>,
    ) -> Result<bool> {
        let count = self.count_before(&|place| place <= (key, version))?;
        let Some(last) = self.slots[..count].last().filter(|it| self.keys[it.key.clone()] == *key)
        else {
            return Ok(false);
        };
        let own = (0..count).rev().take_while(|&at| self.slots[at].key == last.key);
        for record in own.filter_map(|at| self.record(at)) {
            if !take(record)? {
                break;
            }
        }
        Ok(true)
    }

    pub(crate) fn block(&mut self, version: Version) -> Result<BlockRecord> {
        self.read_block(version, BlockRecord::decode)
    }

    fn read_block<T>(
        &mut self,
        version: Version,
        read: impl FnOnce(&[u8]) -> Result<T, FormatError>,
    ) -> Result<T> {
        let found = self.last_write(&BLOCKS_KEY, version)?.filter(|it| it.version == version);
        match found.map(|found| read(found.payload)) {
            Some(read) => self.run.checked(read),
            None => Err(self.run.damaged(format!("it has no record of version {version}"))),
        }
    }

    /// That of each store of the run.
    pub(crate) fn roots(&mut self, version: Version) -> Result<Vec<Root>> {
        let mut roots = Vec::from_iter(self.run.head.stores.iter().map(|store| store.before));
        for version in (version - version % ALL_ROOTS_EVERY).max(self.run.head.first)..=version {
            self.read_block(version, |payload| BlockRecord::update_roots(payload, &mut roots))?;
        }
        Ok(roots)
    }

    /// [`Run::check_entry`] for each of `versions`. No entry of Go's vouches for those before it.
    pub(crate) fn check_entries(
        &mut self,
        versions: RangeInclusive<Version>,
        open: OpenSegment<'_>,
    ) -> Result<()> {
        let known = self.run.compared.lock().clone();
        let is_new = |version: &Version| known.as_ref().is_none_or(|it| !it.contains(version));
        for version in versions.clone().filter(is_new) {
            let record = self.block(version)?;
            self.run.check_entry(version, &record, open)?;
        }
        let (start, end) = versions.into_inner();
        *self.run.compared.lock() = Some(match known {
            Some(it) if *it.start() <= end && start <= *it.end() => {
                start.min(*it.start())..=end.max(*it.end())
            }
            _ => start..=end,
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Db, Options, directory::Versions, history::RunFolder};

    #[test]
    fn damaged_directory_gives_the_right_record_or_an_error() {
        let dir = tempfile::tempdir().unwrap();
        let mut db =
            Db::open(&dir, Options::default().create_if_missing(true).stores(["s"])).unwrap();
        let mut block = db.fork();
        (0..2000u16).for_each(|key| block.set("s", key.to_be_bytes(), "value").unwrap());
        db.commit(block).unwrap();
        db.close().unwrap();

        let ([history, _], versions) =
            (RunFolder::both(dir.path()), Versions { first: 1, last: 1 });
        let (path, mut refused) = (history.path_of(versions), 0);
        let sound = std::fs::read(&path).unwrap();
        for at in sound.len() - 500..sound.len() {
            let mut bytes = sound.clone();
            bytes[at] ^= 4;
            std::fs::write(&path, bytes).unwrap();
            let Ok(run) = Run::open(&history, versions).map(Arc::new) else { continue };
            for key in (0..2000u16).step_by(97) {
                let key = snapshot_format::history::record_key(0, &key.to_be_bytes());
                match Seeker::new(run.clone()).last_write(&key, 1) {
                    Ok(found) => assert_eq!(found.map(|it| it.payload), Some(&b"\0value"[..])),
                    Err(error) => {
                        refused += usize::from(error.to_string().contains("does not fit"))
                    }
                }
            }
        }
        assert!(refused > 0);
    }
}
