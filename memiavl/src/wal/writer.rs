use std::{sync::Arc, time::Duration};

use snapshot_format::{
    Hash, Version,
    control::WriterMarker,
    history::Span,
    log::{ChangeSet, NewEntry},
    seal::{SEAL_LEN, Seal},
};

use super::{Durability, EntryPlace, Log, LogReader, Segment, entry_writer::EntryWriter};
use crate::{
    Error, Result, SyncMode,
    disk::{self, Appender},
    layer::{LoggedValues, ValuePlaces},
    simulation::{self, Threshold},
    task::{Task, unwinding_as_error},
    workers::Workers,
};

/// A smaller entry is written sooner than another thread wakes up.
const BESIDE_HASHING_FROM: Threshold<usize> =
    Threshold::new("bytes of an entry that is written beside hashing", 16 << 10, 1000);
/// The block of a larger one needs a pool for its hashing, and the calling thread is free to write.
const BESIDE_POOL_FROM: Threshold<usize> =
    Threshold::new("bytes of an entry that is written beside a pool", 256 << 10, 1500);
/// For a smaller one, reserving its blocks takes longer than it saves.
const RESERVED_FROM: Threshold<usize> = Threshold::new("bytes of a reserved entry", 2 << 20, 2000);
const RETRY_SYNC_AFTER: Duration = Duration::from_millis(100);

/// When a new segment's directory is synced. That waits for all that the disk has queued.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NameSync {
    BeforeEntry,
    WithEntries,
}

pub(crate) struct LogWriter {
    log: Log,
    mode: SyncMode,
    segment_bytes: u64,
    /// The last segment, and its length.
    segment: Option<(Arc<Appender>, u64)>,
    /// The sync that the name of the last segment still needs.
    name_sync: Option<NameSync>,
    /// Our number, once the marker says that we are open.
    number: Option<u64>,
    last_version: Version,
    last_is_sealed: bool,
    /// Where the entry stands that was appended last.
    pub last_place: EntryPlace,
    pub durability: Arc<Durability>,
    syncer: Option<Task<()>>,
    entries: EntryWriter,
}

impl LogWriter {
    /// Makes the log end, durably, with `version`, which is as far as `reader` has read. A log
    /// that ends before it begins anew.
    pub(crate) fn resume(
        mut reader: LogReader,
        (version, rolls_back): (Version, bool),
        mode: SyncMode,
        segment_bytes: u64,
    ) -> Result<Self> {
        reader.skip_unwanted()?;
        let log = reader.log.clone();
        if let Some(torn) = &reader.torn {
            tracing::warn!("cutting a torn write off the log: {torn}");
        }
        disk::ensure_dir(&log.dir)?;
        log.finish_truncation()?;

        let ends_below_snapshot = reader.position.version < log.after(version);
        let (first, len) = match ends_below_snapshot {
            true => (log.after(version), 0),
            false => (reader.position.segment.first, reader.position.offset),
        };
        let last = log.segment_for(first);
        log.remove_packed_copy(rolls_back.then_some(first))?;
        // A packed segment that a live one hides would come back once that is packed.
        let found = if rolls_back { log.all_segments()? } else { log.live_segments()? };
        let (kept, later): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|segment| segment.first <= first);
        log.remove(later.iter().rev())?;
        match ends_below_snapshot {
            true => {
                let spent = Vec::from_iter(kept.iter().map(|segment| segment.path.clone()));
                disk::keep_aside(log.db(), &spent, "the log's segments end before its snapshot")?;
                log.remove(&kept)?
            }
            false if !log.has_segment(first) => log.pack_all()?,
            false => log.unpack(reader.from, &reader.position)?,
        }
        let mut segment = None;
        if disk::exists(&last.path)? {
            disk::shorten(&last.path, len)?;
            segment = Some(Appender::open(&last.path)?);
        } else if first > log.first_version.into() {
            // Go takes a log without segments to start at index 1.
            segment = Some(Appender::create(&last.path)?);
        }
        sync_inherited_entries(&reader, first)?;

        let durability = Arc::new(Durability::new(version));
        let writer = Self {
            mode,
            segment_bytes,
            segment: segment.map(|file| (Arc::new(file), len)),
            name_sync: None,
            number: None,
            last_version: version,
            last_is_sealed: reader.last_was_sealed && !ends_below_snapshot,
            last_place: EntryPlace { segment: first, span: Span::default() },
            syncer: (mode == SyncMode::Background)
                .then(|| spawn_syncer(durability.clone()))
                .flatten(),
            durability,
            log,
            entries: EntryWriter::default(),
        };
        if reader.marker.is_some_and(|marker| marker != writer.marker()) {
            writer.log.set_marker(writer.marker())?;
        }
        Ok(writer)
    }

    /// Makes the log durable as far as `reader` has read, and cuts nothing.
    pub(crate) fn sync_through(reader: &LogReader) -> Result<()> {
        disk::ensure_dir(&reader.log.dir)?;
        sync_inherited_entries(reader, reader.position.segment.first)
    }

    /// Gives a log that has no entries another first version.
    pub(crate) fn restart_at(&mut self, log: Log) {
        self.last_place.segment = log.first_version.into();
        self.log = log;
    }

    /// True only while every entry is synced.
    fn marker(&self) -> WriterMarker {
        WriterMarker {
            synced: self.last_version,
            sealed: self.last_is_sealed,
            open_writer: self.number,
        }
    }

    /// Appends the entry of a block, which `finish` hashes and may still refuse. The log then stays
    /// as it was. After an error of its own the writer refuses all else, unless it has only lacked
    /// descriptors before the entry was begun.
    pub(crate) fn append<T: Send>(
        &mut self,
        version: Version,
        entry: &NewEntry<'_, impl ChangeSet + Sync>,
        workers: Workers,
        finish: impl FnOnce() -> Result<(Hash, T)> + Send,
    ) -> Result<T> {
        self.durability.check()?;
        let len = entry.body_len();
        if len < BESIDE_HASHING_FROM.get() {
            let (app_hash, finished) = finish()?;
            let (file, _) = self.open_segment(version)?;
            self.complete(version, app_hash, entry, |entries, seal| {
                entries.write(&file, entry, seal)
            })?;
            return Ok(finished);
        }
        let has_pool = len >= BESIDE_POOL_FROM.get();
        simulation::note(if has_pool {
            "log written beside a pool"
        } else {
            "log written by a helper"
        });
        // Whatever happens, no part of an entry may stay before the next one.
        let finish = || unwinding_as_error(finish);
        let begin = || {
            let (file, start) = self.open_segment(version)?;
            if len >= RESERVED_FROM.get() {
                file.reserve(start, len as u64);
            }
            let unsealed = unwinding_as_error(|| self.entries.write_unsealed(&file, entry));
            let unsealed = unsealed.inspect_err(|error| self.fail(error))?;
            // A smaller block is hashed sooner, so its sync would wait for the disk twice.
            if self.mode != SyncMode::Manual && has_pool {
                file.start_writeback();
            }
            Ok::<_, Error>((file, start, unsealed))
        };
        let (finished, begun) = match has_pool {
            true => workers.beside(finish, begin),
            false => workers.aside(finish, begin),
        };
        let (file, start, unsealed) = begun?;
        match finished {
            Ok((app_hash, finished)) => {
                self.complete(version, app_hash, entry, |_, seal| {
                    unsealed.seal(&file, start, seal)
                })?;
                Ok(finished)
            }
            Err(refusal) => {
                // A clean close says that the log has no torn end, and may have nothing to sync.
                let taken_back = file.truncate(start).and_then(|()| file.sync());
                taken_back.inspect_err(|error| self.fail(error))?;
                Err(refusal)
            }
        }
    }

    /// The large values of the entry that has just been appended, as they lie in its segment.
    pub(crate) fn map_last_entry(&self, places: ValuePlaces) -> Option<LoggedValues> {
        let (file, len) = self.segment.as_ref()?;
        places.map(self.last_version, file, *len, &self.durability.has_failed)
    }

    fn fail(&self, error: &Error) {
        self.durability.fail(error);
        // Else the page cache could show the next open an entry that the disk lacks.
        if let Some((file, len)) = &self.segment {
            let _ = file.truncate(*len);
        }
    }

    /// The segment that takes the entry of `version`, and its length.
    fn open_segment(&mut self, version: Version) -> Result<(Arc<Appender>, u64)> {
        match self.prepare_files(version) {
            Err(error) if error.lacks_descriptors() => return Err(error),
            prepared => prepared.inspect_err(|error| self.fail(error))?,
        }
        self.segment.clone().ok_or_else(no_segment)
    }

    /// Does all that opens a file. If it stops anywhere, another call goes on from there.
    fn prepare_files(&mut self, version: Version) -> Result<()> {
        if self.number.is_none() {
            let open_writer = Some(random_number());
            self.log.set_marker(WriterMarker { open_writer, ..self.marker() })?;
            self.number = open_writer;
        }
        if self.segment.as_ref().is_none_or(|(_, len)| *len >= self.segment_bytes) {
            // A gap after a segment can be told from damage, and a missing first one cannot.
            let is_first = self.segment.take().is_none();
            let is_synced_later = self.mode == SyncMode::Manual || self.syncer.is_some();
            let file = Appender::create(&self.log.segment_for(version.into()).path)?;
            (self.segment, self.last_place.segment) = (Some((Arc::new(file), 0)), version.into());
            self.name_sync = Some(match is_synced_later && !is_first {
                true => NameSync::WithEntries,
                false => NameSync::BeforeEntry,
            });
        }
        if self.name_sync == Some(NameSync::BeforeEntry) {
            disk::sync_dir(&self.log.dir)?;
            self.name_sync = None;
        }
        Ok(())
    }

    /// `write` writes the seal and what else the entry lacks, and returns the entry's size.
    fn complete(
        &mut self,
        version: Version,
        app_hash: Hash,
        entry: &NewEntry<'_, impl ChangeSet>,
        write: impl FnOnce(&mut EntryWriter, &Seal) -> Result<u64>,
    ) -> Result<()> {
        let (Some(writer), Some((file, len))) = (self.number, &mut self.segment) else {
            return Err(no_segment());
        };
        let (synced, format) = (self.durability.durable_version(), entry.format());
        let seal = Seal { writer, version, synced, app_hash, format };
        let completed = write(&mut self.entries, &seal).and_then(|written| {
            self.durability.appended(version, file, self.name_sync.take().is_some());
            match &self.syncer {
                Some(syncer) => syncer.wake(),
                None if self.mode != SyncMode::Manual => self.durability.sync()?,
                None => {}
            }
            *len += written;
            let entry_len = (SEAL_LEN + entry.body_len()) as u64;
            self.last_place.span = Span { offset: *len - entry_len, len: entry_len };
            Ok(())
        });
        completed.inspect_err(|error| self.fail(error))?;
        (self.last_version, self.last_is_sealed) = (version, true);
        Ok(())
    }

    /// Syncs the log and clears the marker. Appending again would set it again.
    pub(crate) fn close(&mut self) -> Result<()> {
        self.durability.sync()?;
        match self.number.take() {
            Some(_) => self.log.set_marker(self.marker()),
            None => Ok(()),
        }
    }
}

/// Go never syncs, and neither had a writer of ours that crashed. This syncs the segments up to
/// the one that starts at `last`, and their names.
fn sync_inherited_entries(reader: &LogReader, last: u64) -> Result<()> {
    let marker = reader.marker.filter(|_| !reader.go_has_written);
    let synced = marker.map_or(0, |marker| marker.synced).max(reader.sealed_as_synced);
    let spent = reader.log.segments_through(synced)?.len();
    let unsynced = reader.log.live_segments()?.into_iter().skip(spent);
    for Segment { path, .. } in unsynced.take_while(|segment| segment.first <= last) {
        // After a failed sync the kernel shows pages that it will not write again unless they change.
        if reader.position.version > reader.log.after(synced) {
            disk::rewrite(&path)?;
        }
        disk::sync_file(&path)?;
    }
    disk::sync_dir(&reader.log.dir)
}

/// The standard library seeds this from the operating system, so a chain's users cannot guess it.
fn random_number() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now())
}

fn no_segment() -> Error {
    Error::bug("the log has no segment to append to")
}

fn spawn_syncer(durability: Arc<Durability>) -> Option<Task<()>> {
    let syncer = Task::spawn("memiavl-sync", move |stop| {
        loop {
            match durability.sync() {
                Err(error) if error.lacks_descriptors() => stop.sleep(Some(RETRY_SYNC_AFTER))?,
                synced => synced.and_then(|()| stop.sleep(None))?,
            }
        }
    });
    syncer.inspect_err(|error| tracing::warn!(%error, "cannot start a sync thread, so each commit syncs the log itself")).ok()
}
