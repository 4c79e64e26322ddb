//! Puts the versions of an older archive below those of a database. It links files and rewrites
//! metadata, and so reads neither history.

use std::{collections::BTreeSet, path::Path};

use snapshot_format::{Version, archive::ArchiveRecord, control::Control, envelope::Envelope};

use super::{
    archive::settle,
    open::startup::{lock_and_prepare, recover_files},
};
use crate::{
    Db, Error, Options, Result,
    directory::{CONTROL, Inventory, joining, joining::staged},
    disk::{self, Appender},
    error::InFile,
    history::RunFolder,
    limits::narrow,
    load::Replayed,
    snapshot::{Description, archive, dir},
    state::State,
    wal::{Log, LogReader, Segment},
};

impl Db {
    /// Adds the versions of the archive in `older` below those of the database in `dir`, which
    /// becomes an archive. Neither may be open. Blocks that both lack are recorded as
    /// [lost](crate::ArchiveInfo::lost_blocks).
    ///
    /// It returns whether a common version shows that both are of one chain, and fails if one shows
    /// that they are not. `older` is first rolled back to where the log of `dir` begins, and may be
    /// deleted afterwards. Its files are hard-linked where the file system allows, and else copied.
    ///
    /// After a crash, `dir` has either all of the older versions or none. In the first case it may
    /// refuse read-only handles until a writer has opened it.
    pub fn join_history(
        dir: impl AsRef<Path>,
        older: impl AsRef<Path>,
        options: Options,
    ) -> Result<bool> {
        options.validate()?;
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        let options = Options { create_if_missing: false, rollback_to: None, ..options };
        let (db, older) = (dir.as_ref(), older.as_ref());
        let _lock = lock_and_prepare(db, &options)?;
        let latest = recover_files(db, &options)?;
        let own = Inventory::read(db)?;
        // With a damaged record, or without its disk, an archive would seem to begin later.
        if archive::is_archive(db) {
            settle(&own.manager, &options.clone().archive(true), latest.version)?;
        }
        let own = Inventory::read(db)?;
        own.record()?;
        let start = start_of_log(&own)?;

        roll_back_to_before(older, start, &options)?;
        let _older_lock = lock_and_prepare(older, &options)?;
        let end = recover_files(older, &options.clone().iavl_rules(latest.chain.rules))?;
        let is_confirmed = confirm(&own, &end, start, older)?;
        check_stretches_stay(&own, &Inventory::read(older)?)?;

        settle(&own.manager, &options.archive(true), latest.version)?;
        let (own, older) = (Inventory::read(db)?, Inventory::read(older)?);
        older.log().pack_all()?;
        let initial_version = end.chain.initial_version;
        let join =
            Join { own, older, end: end.version, start, latest: latest.version, initial_version };
        joining::carry_out(db, || join.stage())?;
        tracing::info!(last = end.version, "joined an older history");
        Ok(is_confirmed)
    }
}

/// The first block that the log has, or would have.
fn start_of_log(own: &Inventory) -> Result<Version> {
    let (log, earliest) = (own.log(), own.earliest_snapshot()?.map_or(0, |it| it.version));
    let first = log.segments()?.first().map_or(u64::MAX, |oldest| oldest.first);
    narrow("the version of a log entry", first.min(log.after(earliest)))
}

/// Two logs that overlap have their segments cut at different versions.
fn roll_back_to_before(older: &Path, start: Version, options: &Options) -> Result<()> {
    let inventory = Inventory::read(older)?;
    let refusal = |why| Error::invalid_options(format!("{} {why}", older.display()));
    inventory.record()?.ok_or_else(|| refusal("is no archive".into()))?;
    let latest = inventory.latest()?;
    let stretch = inventory.stretches()?.into_iter().rfind(|it| it.versions().first < start);
    let last = stretch.map(|it| it.last.min(start - 1).min(latest)).filter(|&it| it > 0);
    match last {
        None => Err(refusal(format!(
            "has no version before {start}, where the database's own log begins"
        ))),
        Some(last) if last == latest => Ok(()),
        Some(last) => Db::open(older, options.clone().rollback_to(last))?.close(),
    }
}

/// Whether `end` is the state of the database's next snapshot, or leads to it through the log.
fn confirm(own: &Inventory, end: &State, start: Version, older: &Path) -> Result<bool> {
    let Some(next) = own.manager.oldest_from(end.version)? else { return Ok(false) };
    let refusal = |why: String| {
        let (older, db) = (older.display(), own.db().display());
        Error::invalid_options(format!("{older} is of another chain than {db}: {why}"))
    };
    let mut reached = Replayed::new(end.clone());
    if next.version > end.version {
        let has_gap = own.lost_blocks()?.iter().any(|&(first, _)| first <= next.version);
        if end.version + 1 < start || has_gap {
            return Ok(false);
        }
        let mut log = LogReader::after(&own.log(), end.version)?;
        reached = match reached.replay(&mut log, Some(next.version), &Default::default()) {
            Err(Error::Corrupt { detail, .. }) => {
                Err(refusal(format!("the log does not fit: {detail}")))
            }
            replayed => replayed,
        }?;
    }
    match (reached.state.app_hash, next.app_hash()) {
        (found, own) if found == own => Ok(true),
        (found, own) => Err(refusal(format!(
            "it gives version {} the app hash {found}, not {own}",
            next.version
        ))),
    }
}

/// An older snapshot gives way to the database's directory of the same version. If that is only a
/// base, no log could lead from it to the versions that follow.
fn check_stretches_stay(own: &Inventory, older: &Inventory) -> Result<()> {
    let taken = dir::versions(own.db())?;
    for first in older.stretches()?.into_iter().map(|stretch| stretch.snapshot) {
        let clash = match taken.contains(&first.version) {
            true => own.manager.usable_at(first.version).is_none().then_some(first.version),
            false => first.layers().map(|layer| layer.version).find(|it| taken.contains(it)),
        };
        if let Some(version) = clash {
            return Err(Error::invalid_options(format!(
                "{} needs its snapshot {version}, and {} has a pruned one of that name; make the older archive again, from the version before or after {}",
                older.db().display(),
                own.db().display(),
                first.version
            )));
        }
    }
    Ok(())
}

struct Join {
    own: Inventory,
    older: Inventory,
    /// The last version of the older archive.
    end: Version,
    /// The first block of the database's log.
    start: Version,
    latest: Version,
    /// The older archive's, which becomes that of both.
    initial_version: Version,
}

impl Join {
    fn stage(&self) -> Result<()> {
        let db = self.own.db();
        let mut checkpoints = self.stage_older_snapshots()?;
        checkpoints.extend(self.stage_own_snapshots()?);
        self.stage_log()?;
        self.stage_index()?;
        let interval = self.own.record()?.map(|record| record.checkpoint_interval);
        let record = archive::new_record(interval, checkpoints.into_iter().collect());
        stage_record(&archive::record_path(db), &ArchiveRecord { lost: self.lost()?, ..record })?;
        // As after a rollback, readers and backups must not trust what they know of the files.
        let rollbacks = self.own.control.rollbacks.wrapping_add(1);
        stage_record(&db.join(CONTROL), &Control { rollbacks, ..self.own.control.clone() })
    }

    /// Returns the checkpoints among them. A snapshot gives way to a directory of the same version
    /// that the database has, and so does each that stands on it. The log still leads to their versions.
    fn stage_older_snapshots(&self) -> Result<BTreeSet<Version>> {
        let (db, older) = (self.own.db(), self.older.db());
        let taken = BTreeSet::from_iter(dir::versions(db)?);
        let mut checkpoints = BTreeSet::from_iter(self.older.checkpoints(self.end)?);
        checkpoints.retain(|version| !taken.contains(version));
        for version in dir::versions(older)?.into_iter().filter(|it| !taken.contains(it)) {
            let copy = staged(&db.join(dir::name(version)));
            link(&dir::path(older, version), &copy)?;
            let snapshot = sound_unless_trimmed(&self.older, version)?;
            if snapshot.is_some_and(|it| it.layers().any(|layer| taken.contains(&layer.version))) {
                checkpoints.remove(&version);
                trim(&copy)?;
            }
        }
        Ok(checkpoints)
    }

    /// Returns the checkpoints among them.
    fn stage_own_snapshots(&self) -> Result<Vec<Version>> {
        let (db, initial_version) = (self.own.db(), self.initial_version);
        let (earliest, mut checkpoints) =
            (self.own.earliest()?, self.own.checkpoints(self.latest)?);
        for version in dir::versions(db)? {
            let Some(snapshot) = sound_unless_trimmed(&self.own, version)? else { continue };
            let (place, scratch) = (dir::path(db, version), dir::staging(db, version));
            // Such a one is only a base, and no log could begin early enough for it.
            if version < initial_version.saturating_sub(1) {
                trim(&place)?;
                continue;
            }
            disk::create_dir(&scratch)?;
            Description { initial_version, ..snapshot }.write(&scratch)?;
            for name in disk::list(&scratch)? {
                disk::rename(&scratch.join(&name), &staged(&place.join(&name)))?;
            }
            disk::remove_all(&scratch)?;
            checkpoints.extend((version <= earliest).then_some(version));
        }
        Ok(checkpoints)
    }

    fn stage_log(&self) -> Result<()> {
        let joined = Log::new(self.own.db(), self.initial_version);
        let place = |segment: &Segment| {
            let live = joined.segment_for(segment.first);
            staged(&if segment.is_packed() { live.twin() } else { live }.path)
        };
        let own = self.own.log().all_segments()?;
        if own.is_empty() {
            // The log no longer starts at the snapshot, so it must show that it reaches it.
            Appender::create(&place(&joined.segment_for(self.start.into())))?.sync()?;
        }
        let older = self.older.log().segments()?;
        older.iter().chain(&own).try_for_each(|segment| link(&segment.path, &place(segment)))
    }

    fn stage_index(&self) -> Result<()> {
        let [own, older] = [&self.own, &self.older].map(|it| RunFolder::both(it.db()));
        for (own, older) in own.into_iter().zip(older) {
            // These have blocks that a prune has taken, with their places in segments that are gone.
            own.remove(|run| run.first < self.start)?;
            for run in older.list()?.0.into_iter().filter(|run| run.last <= self.end) {
                disk::ensure_dir(&own.dir)?;
                link(&older.path_of(run), &staged(&own.path_of(run)))?;
            }
        }
        Ok(())
    }

    fn lost(&self) -> Result<Vec<(Version, Version)>> {
        let own = self.own.lost_blocks()?.into_iter().map(|it| (it.0.max(self.start), it.1));
        let all = self.older.lost_blocks()?.into_iter().chain([(self.end + 1, self.start - 1)]);
        let mut lost = Vec::<(Version, Version)>::new();
        for (first, last) in all.chain(own).filter(|(first, last)| first <= last) {
            let before = lost.pop_if(|(_, before)| *before == first - 1);
            lost.push((before.map_or(first, |(first, _)| first), last));
        }
        Ok(lost)
    }
}

/// A damaged snapshot could not get the new initial version, and then no repair could save it.
fn sound_unless_trimmed(inventory: &Inventory, version: Version) -> Result<Option<Description>> {
    match inventory.manager.usable_at(version) {
        Some(snapshot) => Ok(Some((*snapshot).clone())),
        None if dir::is_trimmed(inventory.db(), version) => Ok(None),
        None => Err(Error::corrupt(
            dir::path(inventory.db(), version),
            "it cannot be used; run `memiavl repair` and `memiavl prune` first",
        )),
    }
}

/// Leaves a snapshot only as a base. The next prune removes the stores that nothing stands on.
fn trim(snapshot: &Path) -> Result<()> {
    disk::rename(&snapshot.join(dir::METADATA), &snapshot.join(dir::TRIMMED))
}

fn stage_record(path: &Path, record: &impl Envelope) -> Result<()> {
    disk::write_new(&staged(path), &record.encode().in_file(path)?)
}

/// Unlike [`disk::duplicate`], it syncs nothing for a link: the node waits, and the files are many.
fn link(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        disk::create_dir(to)?;
        disk::list(from)?.iter().try_for_each(|name| link(&from.join(name), &to.join(name)))
    } else if disk::hard_link_if_able(from, to)? {
        Ok(())
    } else {
        disk::duplicate(from, to, false)
    }
}
