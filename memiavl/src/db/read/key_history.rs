//! The versions at which one key was written.

use std::{cell::OnceCell, collections::VecDeque, fmt, sync::Arc};

use snapshot_format::{
    Version,
    history::{Written, record_key},
    log::UpgradeRecord,
};

use crate::{
    Error, Result,
    directory::{Inventory, RollbackCount, Versions},
    error::InFile,
    history::{History, Run, Seeker, read_written},
    simulation::Threshold,
    state::ChainParams,
    wal::{Log, LogReader},
};

/// So many changes are read ahead, or fewer if they have so many bytes.
const BATCH_CHANGES: Threshold<usize> = Threshold::new("changes of a key read ahead", 256, 3);
const BATCH_BYTES: usize = 4 << 20;

/// A version at which a key was set or removed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The version.
    pub version: Version,
    /// The key's value there; `None` if it was removed.
    pub value: Option<Vec<u8>>,
}

/// The changes of one key, oldest first. It ends after an error. See [`Reader::history`](crate::Reader::history).
#[must_use]
pub struct KeyHistory {
    history: Arc<History>,
    chain: ChainParams,
    rollbacks: RollbackCount,
    store: String,
    key: Vec<u8>,
    /// The versions that have not been looked at.
    left: Option<Versions>,
    /// Those that follow after each gap in an archive, the oldest last.
    after_gaps: Vec<Versions>,
    /// The last version that has been passed.
    passed: Option<Version>,
    /// Whether the key is there before them, once that is known.
    is_present: Option<bool>,
    found: VecDeque<KeyChange>,
    /// At the start of `left`, while that is not indexed.
    log: Option<LogReader>,
}

impl KeyHistory {
    pub(super) fn new(
        history: Arc<History>,
        (store, key): (&str, &[u8]),
        wanted: Versions,
    ) -> Result<Self> {
        let now = history.timeline.now();
        let (chain, latest, rollbacks) =
            (now.published.chain, now.published.version, now.rollbacks);
        let earliest = history.earliest_on_disk()?;
        // Another process may have pruned even the latest version of this handle.
        let last = if latest == 0 { wanted.last } else { wanted.last.min(latest) };
        if wanted.first > latest.max(1) || (last < earliest && wanted.first <= wanted.last) {
            let requested = if wanted.first > latest { wanted.first } else { last };
            let latest = if latest == 0 { 0 } else { latest.max(earliest) };
            return Err(Error::VersionUnavailable { requested, earliest, latest });
        }
        let wanted =
            Versions { first: wanted.first.max(earliest).max(1), last: wanted.last.min(latest) };
        let inventory = Inventory::of(history.manager())?;
        let mut stretches = Vec::from_iter(inventory.stretches()?.iter().map(|it| it.versions()));
        // A prune may have come in between, and even have removed every snapshot that was listed.
        if stretches.is_empty() && latest > 0 {
            return Err(Error::NotFound { path: history.dir().to_owned() });
        }
        stretches.first_mut().into_iter().for_each(|oldest| oldest.first = earliest);
        let starts_inside = !stretches.iter().any(|it| it.first == wanted.first)
            && stretches.iter().any(|it| (it.first..=it.last).contains(&wanted.first));
        let within = stretches.iter().rev().map(|it| Versions {
            first: it.first.max(wanted.first),
            last: it.last.min(wanted.last),
        });
        let mut after_gaps = Vec::from_iter(within.filter(|it| it.first <= it.last));
        if after_gaps.is_empty() && wanted.first <= wanted.last {
            inventory.check(wanted.first)?;
        }
        let left = after_gaps.pop_if(|_| starts_inside);
        let (store, key) = (store.to_owned(), key.to_vec());
        let (passed, is_present, found, log) = Default::default();
        let mut own = Self {
            history,
            chain,
            rollbacks,
            store,
            key,
            left,
            after_gaps,
            passed,
            is_present,
            found,
            log,
        };
        if own.left.is_none() {
            own.cross_gap()?;
        }
        Ok(own)
    }

    /// Goes on at a version whose block is pruned or lost. Another value there counts as a change.
    fn cross_gap(&mut self) -> Result<()> {
        let Some(&next) = self.after_gaps.last() else { return Ok(()) };
        let before = self.passed.map(|version| self.value_at(version)).transpose()?.flatten();
        let value = self.value_at(next.first)?;
        (self.left, self.is_present) = (self.after_gaps.pop(), Some(before.is_some()));
        match value == before {
            true => self.pass(next.first),
            false => self.add(next.first, value)?,
        }
        Ok(())
    }

    fn value_at(&self, version: Version) -> Result<Option<Vec<u8>>> {
        match self.history.view_at(version)?.store(&self.store) {
            Err(Error::UnknownStore { .. }) => Ok(None),
            store => Ok(store?.get(&self.key)?.map(<[u8]>::to_vec)),
        }
    }

    fn pass(&mut self, version: Version) {
        self.passed = self.left.map(|left| left.last.min(version));
        let left = self.left.filter(|left| version < left.last);
        self.left = left.map(|left| Versions { first: version + 1, ..left });
    }

    /// Takes the value of a version for its change, and passes it.
    fn look_at(&mut self, version: Version) -> Result<()> {
        let value = self.value_at(version)?;
        self.add(version, value)
    }

    fn add(&mut self, version: Version, value: Option<Vec<u8>>) -> Result<()> {
        let is_change = match (&value, self.is_present) {
            (Some(_), _) => true,
            (None, Some(is_present)) => is_present,
            (None, None) => self.value_at(version - 1)?.is_some(),
        };
        self.is_present = Some(value.is_some());
        self.found.extend(is_change.then_some(KeyChange { version, value }));
        self.pass(version);
        Ok(())
    }

    fn has_enough(&self) -> bool {
        let bytes = self.found.iter().flat_map(|change| &change.value).map(Vec::len);
        self.found.len() >= BATCH_CHANGES.get() || bytes.sum::<usize>() >= BATCH_BYTES
    }

    fn read_on(&mut self) -> Result<()> {
        let Some(left) = self.left else { return self.cross_gap() };
        let log = Log::new(self.history.dir(), self.chain.initial_version);
        let by_index = self.run_of(left, &log).map(|run| {
            self.read_run(&run, &log).inspect_err(|_| {
                if run.is_distrusted() {
                    self.history.past.sources.index.distrust(&[run]);
                }
            })
        });
        let read = match by_index {
            Some(Ok(())) => {
                self.log = None;
                Ok(())
            }
            _ => self.read_log(&log),
        };
        if RollbackCount::read(self.history.dir())? != self.rollbacks {
            self.found.clear();
            return Err(Error::RolledBack);
        }
        read.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: Error) -> Error {
        let requested = self.left.map_or(0, |left| left.first);
        match self.history.earliest_on_disk() {
            Ok(earliest) if requested <= earliest && requested > self.chain.first_version() => {
                Error::BlocksUnavailable { requested, earliest: earliest.saturating_add(1) }
            }
            _ => error,
        }
    }

    /// The run of the first version that is left, if the log bears it out.
    fn run_of(&self, left: Versions, log: &Log) -> Option<Arc<Run>> {
        let sources = &self.history.past.sources;
        let run = sources.index.run_on_disk(left.first, self.log.is_none()).ok()??;
        let (last, open) =
            (run.head.last.min(left.last), |first, len| sources.segment(log, first, len));
        let mut seeker = Seeker::new(run.clone());
        let checked = seeker.block(last).and_then(|record| {
            run.check_entry(last, &record, &open)?;
            if record.is_sealed { Ok(()) } else { seeker.check_entries(left.first..=last, &open) }
        });
        checked.ok().map(|()| run)
    }

    fn read_run(&mut self, run: &Arc<Run>, log: &Log) -> Result<()> {
        let (head, number) = (&run.head, run.position_of(&self.store));
        let origin = number.and_then(|number| head.stores[number as usize].origin.as_deref());
        if head.has_upgrades
            && origin != Some(&self.store)
            && self.left.is_some_and(|it| it.first == head.first)
        {
            self.look_at(head.first)?;
        }
        let key = number.map(|number| record_key(number, &self.key));
        let mut seeker = Seeker::new(run.clone());
        while let Some(left) =
            self.left.filter(|left| left.first <= head.last && !self.has_enough())
        {
            let write = key.as_deref().map(|key| {
                let next = seeker.after(|place| place < (key, left.first), |_| false)?;
                Ok::<_, Error>(next.filter(|next| next.key == key && next.version <= left.last))
            });
            let Some(write) = write.transpose()?.flatten() else {
                self.pass(head.last);
                break;
            };
            let (slot, first) = (OnceCell::new(), head.segment_of(write.version));
            let open = |len| {
                let segment = self.history.past.sources.segment(log, first, len)?;
                Ok(&**slot.get_or_init(|| segment))
            };
            let value = read_written(run.checked(Written::decode(write.payload))?, open)?;
            self.add(write.version, value.map(Vec::from))?;
        }
        Ok(())
    }

    /// Reads some blocks.
    fn read_log(&mut self, log: &Log) -> Result<()> {
        let Some(first) = self.left.map(|left| left.first) else { return Ok(()) };
        let reader = self.log.take().filter(|reader| reader.next_version() == u64::from(first));
        let mut reader = reader.map_or_else(|| LogReader::after(log, first - 1), Ok)?;
        for _ in 0..BATCH_CHANGES.get() {
            let Some(left) = self.left.filter(|_| !self.has_enough()) else { break };
            let missing =
                || Error::corrupt(&log.dir, format!("it ends before version {}", left.first));
            let entry = reader.next()?.ok_or_else(missing)?;
            let is_replaced = is_replaced(&self.store, &entry.content.upgrades);
            let mut write = None;
            for &(_, changes) in
                entry.content.change_sets.iter().filter(|(name, _)| *name == self.store)
            {
                for change in changes {
                    let change = change.in_file(entry.path)?;
                    write = if change.key == self.key { Some(change.value) } else { write };
                }
            }
            match write {
                Some(value) => self.add(left.first, value.map(<[u8]>::to_vec))?,
                None if is_replaced => self.look_at(left.first)?,
                None => self.pass(left.first),
            }
        }
        self.log = Some(reader);
        Ok(())
    }
}

/// Whether these upgrades leave the name to another store, or to none.
fn is_replaced(store: &str, upgrades: &[UpgradeRecord]) -> bool {
    let last_name = upgrades.iter().try_fold(store, |name, upgrade| match upgrade {
        _ if upgrade.rename_from == name && !upgrade.delete => Some(upgrade.name.as_str()),
        _ => (upgrade.name != name).then_some(name),
    });
    last_name != Some(store)
}

impl Iterator for KeyHistory {
    type Item = Result<KeyChange>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.found.is_empty() && (self.left.is_some() || !self.after_gaps.is_empty()) {
            // What was found before an error is handed out first, and the next try fails again.
            if let Err(error) = self.read_on()
                && self.found.is_empty()
            {
                (self.left, self.after_gaps) = Default::default();
                return Some(Err(error));
            }
        }
        self.found.pop_front().map(Ok)
    }
}

impl fmt::Debug for KeyHistory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyHistory").field("store", &self.store).finish_non_exhaustive()
    }
}
