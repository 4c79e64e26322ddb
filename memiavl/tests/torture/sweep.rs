//! Damages every file of several databases in every way, and tries all that reads or writes them.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use fastrand::Rng;
use memiavl::{BlockReader, Db, MergedSnapshot, SnapshotKind, Version, View};

use crate::{
    Verdict, allocations,
    chains::{self, Truth},
    damage::Damage,
    is_long,
    judge::{self, plain},
    require,
    support::{copy_dir, entries, files},
    unsynced_scratch,
};

const DERIVABLE: [&str; 9] = [
    "__control",
    "__extras",
    "__time",
    "__writer",
    "checksums",
    "current",
    "incremental_metadata",
    "index",
    "metadata",
];

struct Subject<'a> {
    sound: &'a Path,
    files: BTreeMap<PathBuf, Vec<u8>>,
    truth: Truth,
    is_gos: bool,
    /// Whether the newest snapshot and an older one share no file.
    is_redundant: bool,
    was_closed: bool,
}

struct Case<'a> {
    subject: &'a Subject<'a>,
    db: PathBuf,
    file: &'a Path,
    damage: &'a Damage,
}

impl Case<'_> {
    fn latest(&self) -> Version {
        *self.subject.truth.keys().last().unwrap()
    }

    fn name(&self) -> &str {
        self.file.file_name().unwrap().to_str().unwrap()
    }

    fn is_in_store(&self) -> bool {
        self.file.components().count() == 3
    }

    /// Whether the damage is in a file that a snapshot uses.
    fn is_in_snapshot(&self) -> bool {
        let top = self.file.iter().next().unwrap();
        let is_trimmed = self.subject.files.contains_key(&Path::new(top).join("__base"));
        top.to_str().unwrap().starts_with("snapshot-") && (self.is_in_store() || !is_trimmed)
    }

    fn is_true(&self, version: Version, app_hash: memiavl::Hash) -> bool {
        version == 0 || self.subject.truth.get(&version) == Some(&app_hash)
    }

    /// A forged checksum or entry stands for a state of its own: it must only do no harm.
    fn is_forged(&self) -> bool {
        let last_segment = self.subject.files.keys().rfind(|file| file.starts_with("wal"));
        match self.damage {
            Damage::Forge(_) => !["nodes", "branches", "leaves", "kvs"].contains(&self.name()),
            // After a clean close, a zero byte is exactly what Go appends for an empty block.
            Damage::Extend(more) => {
                self.subject.was_closed && more[0] == 0 && last_segment.unwrap() == self.file
            }
            _ => false,
        }
    }

    fn verify_finds_it(&self) -> Verdict {
        let report = memiavl::verify(&self.db, plain());
        if self.file.starts_with("__history") && !matches!(self.damage, Damage::SwapWith(_)) {
            let report = report?;
            let is_noticed = !report.warnings.is_empty() || *self.damage == Damage::Delete;
            require!(report.is_ok() && is_noticed, "verify says {report:?} of the index");
            return Ok(());
        }
        if self.file.starts_with("__archive") && !self.is_forged() {
            require!(!report.is_ok_and(|report| report.is_ok()), "verify finds nothing");
            return Ok(());
        }
        if !self.is_in_snapshot() || self.is_forged() {
            return Ok(());
        }
        let (report, path) = (report?, self.db.join(self.file));
        if *self.damage == Damage::Delete && report.is_ok() {
            let is_warned = report.warnings.iter().any(|warning| warning.contains(self.name()));
            // Only its log entry shows that a snapshot had a time, and that may be pruned.
            let is_optional = ["__extras", "__time"].contains(&self.name());
            require!(is_warned || is_optional, "verify does not miss it");
            return Ok(());
        }
        let problems = &report.problems;
        require!(!problems.is_empty(), "verify finds nothing");
        if matches!(self.damage, Damage::SwapWith(_)) {
            return Ok(());
        }
        // Without checksums, only the directory can be told.
        let place = if self.subject.is_gos { path.parent().unwrap() } else { &path };
        let names_it =
            |problem: &memiavl::Problem| problem.message.contains(place.to_str().unwrap());
        require!(problems.iter().any(names_it), "verify does not name it: {problems:?}");
        let has_store = problems.iter().any(|problem| problem.store.is_some());
        require!(has_store || !self.is_in_store(), "verify names no store: {problems:?}");
        Ok(())
    }

    fn reads_end_cleanly(&self, version: Version) -> Verdict {
        let sound = Db::open(self.subject.sound, plain().read_only(true))?.view();
        for options in [plain(), plain().at_version(version)] {
            if let Ok(db) = Db::open(&self.db, options.read_only(true)) {
                read_all(&db.view(), &sound);
                let _ = db.reader().history("bank", "key-07", ..).map(Iterator::count);
                let _ = db.history_info();
                let _ = (db.health(), db.prune_preview(), db.snapshot_manager().snapshots());
            }
        }
        if !self.is_in_snapshot() && !self.is_forged() && !self.subject.is_gos {
            self.old_reads_are_true_or_fail(version)?;
        }
        let snapshots =
            entries(&self.db).into_iter().filter_map(|path| MergedSnapshot::open(path).ok());
        snapshots.for_each(|snapshot| read_all(&snapshot.view(), &sound));
        if let Ok(mut blocks) = BlockReader::open(&self.db, None) {
            while let Ok(Some(block)) = blocks.next_block() {
                block.changes().for_each(|(_, changes)| changes.for_each(drop));
            }
        }
        Ok(())
    }

    /// Only a snapshot's values are read unchecked. Damage to the index alone costs no answer.
    fn old_reads_are_true_or_fail(&self, version: Version) -> Verdict {
        let options = plain().read_only(true).at_version(version);
        let Ok(sound) = Db::open(self.subject.sound, options.clone().defer_replay(false)) else {
            return Ok(());
        };
        let (sound, is_swap) = (sound.view(), matches!(self.damage, Damage::SwapWith(_)));
        let all_pairs = |view: &View| -> memiavl::Result<Vec<_>> {
            let pairs = view.stores().flat_map(|store| store.iter());
            pairs.map(|pair| pair.map(|(key, value)| [key, value].map(<[u8]>::to_vec))).collect()
        };
        let all_of = |view: &View| {
            Ok((view.app_hash(), view.time()?, judge::proofs_of(view)?, all_pairs(view)?))
        };
        let found = Db::open(&self.db, options).and_then(|db| all_of(&db.view()));
        match found {
            Ok(found) => {
                require!(is_swap || found == all_of(&sound)?, "a wrong read")
            }
            Err(error) => require!(is_swap || !self.file.starts_with("__history"), "{error}"),
        }
        Ok(())
    }

    fn restore_tells_the_truth(&self, version: Version) -> Verdict {
        let sources = [
            (self.db.clone(), plain()),
            (self.db.clone(), plain().at_version(version)),
            (self.db.join(self.file.iter().next().unwrap()), plain()),
        ];
        for (number, (source, options)) in sources.into_iter().enumerate() {
            let target = self.db.with_file_name(format!("restored-{number}"));
            let Ok(report) = memiavl::restore(source, &target, None, options) else {
                require!(!target.exists(), "a failed restore has left files");
                continue;
            };
            let is_excused =
                self.is_forged() || (self.subject.is_gos && report.unverified_from.is_some());
            require!(
                is_excused || self.is_true(report.version, report.app_hash),
                "restore gives {report:?}"
            );
        }
        Ok(())
    }

    fn writer_opens_whole_or_refuses(&self) -> Verdict {
        let copy = self.db.with_file_name("written");
        copy_dir(&self.db, &copy);
        let Ok(mut db) = Db::open(&copy, plain()) else { return Ok(()) };
        if !self.is_forged() && !self.subject.is_gos {
            let is_whole = db.version() == self.latest() || !self.subject.was_closed;
            require!(
                is_whole && self.is_true(db.version(), db.app_hash()),
                "it opens as {:?}",
                db.view()
            );
        }
        for kind in [SnapshotKind::Incremental, SnapshotKind::Full] {
            let _ = db.commit(chains::block(&db, 7)).and_then(|_| db.snapshot(Some(kind)));
        }
        Ok(())
    }

    fn must_lose_nothing(&self) -> bool {
        let is_spare = self.subject.is_redundant && !self.file.starts_with("wal");
        let is_swap = matches!(self.damage, Damage::SwapWith(_));
        let is_spare = is_spare || self.file.starts_with("__history");
        !is_swap && !self.is_forged() && (is_spare || DERIVABLE.contains(&self.name()))
    }

    fn repair_saves_what_it_can(&self) -> Verdict {
        let before = files(&self.db);
        let preview = memiavl::repair_preview(&self.db, plain());
        require!(files(&self.db) == before, "the preview has changed files");
        let report = match memiavl::repair(&self.db, plain()) {
            Ok(report) => report,
            Err(error) => {
                require!(!self.must_lose_nothing(), "repair fails: {error}");
                require!(preview.is_err(), "repair fails where the preview does not: {error}");
                let mut after = files(&self.db);
                after.retain(|path, _| before.contains_key(path) || path != Path::new("LOCK"));
                require!(after == before, "a failed repair has changed files: {error}");
                return Ok(());
            }
        };
        require!(preview? == report, "the preview differs from {report:?}");
        if self.is_forged() {
            return Ok(());
        }
        let is_unverified = self.subject.is_gos && report.unverified_from.is_some();
        require!(
            is_unverified || self.is_true(report.version, report.app_hash),
            "repair gives {report:?}"
        );
        require!(
            !self.must_lose_nothing() || report.version == self.latest(),
            "repair loses blocks: {report:?}"
        );
        if self.subject.was_closed
            && !self.subject.is_gos
            && !matches!(self.damage, Damage::SwapWith(_))
        {
            require!(
                report.version + report.dropped_blocks == self.latest(),
                "repair miscounts: {report:?}"
            );
        }
        let after = files(&self.db);
        for (path, bytes) in before.iter().filter(|(path, bytes)| after.get(*path) != Some(bytes)) {
            // It unpacks the log after the newest snapshot that is left.
            let unpacked = path.strip_prefix("__archive").map(|name| Path::new("wal").join(name));
            let is_accounted = unpacked.is_ok_and(|path| after.contains_key(&path))
                || report.rebuilt.contains(path)
                || path.components().count() == 1
                || judge::is_kept(&self.db, path, bytes);
            require!(is_accounted, "repair has changed {path:?} and not kept it: {report:?}");
        }
        let state = (report.version, report.app_hash);
        let verified =
            judge::verified(&self.db).map_err(|error| format!("after {report:?}, {error}"))?;
        require!(verified == state || report.version == 0, "repair reports another state");
        require!(
            memiavl::repair_preview(&self.db, plain())?.changes_nothing(),
            "there is more to repair"
        );
        judge::goes_on(&self.db, verified)
    }
}

fn read_all(view: &View, sound: &View) {
    for store in view.stores() {
        for (key, _) in store.iter().chain(store.iter().rev()).flatten().step_by(3) {
            let _ = (store.get(key), store.index_of(key), view.prove(store.name(), key));
        }
        let _ = (store.export().count(), store.outline(99), store.prove("key-10x"));
        let _ = sound.store(store.name()).map(|sound| store.diff(&sound).count());
    }
}

impl Subject<'_> {
    /// Returns whether the damage changed anything.
    fn withstands(&self, file: &Path, damage: &Damage, rng: &mut Rng) -> Verdict<bool> {
        let (root, _skip) = unsynced_scratch();
        let case = Case { subject: self, db: root.path().join("db"), file, damage };
        copy_dir(self.sound, &case.db);
        damage.inflict(&case.db, file);
        if files(&case.db) == self.files {
            return Ok(false);
        }
        let version = *rng.choice(self.truth.keys()).unwrap();
        case.verify_finds_it()?;
        case.reads_end_cleanly(version)?;
        case.restore_tells_the_truth(version)?;
        case.writer_opens_whole_or_refuses()?;
        case.repair_saves_what_it_can()?;
        require!(
            allocations::largest() < 32 << 20,
            "{} bytes were allocated",
            allocations::largest()
        );
        Ok(true)
    }
}

fn is_log(file: &Path) -> bool {
    file.starts_with("wal") || file.starts_with("__archive")
}

/// Damages each file `rounds` times, and each of the log and the history index five times as often.
fn sweep(name: &str, make: fn(&Path) -> Truth, rounds: usize) {
    let ((sound, _skip), mut rng) = (unsynced_scratch(), crate::rng());
    let truth = make(sound.path());
    let subject = Subject {
        sound: sound.path(),
        files: files(&sound),
        truth,
        is_gos: name == "go",
        is_redundant: ["two chains", "archive"].contains(&name),
        was_closed: name != "crashed",
    };
    let is_regular =
        |path: &&PathBuf| !["current", "LOCK"].map(Path::new).contains(&path.as_path());
    let (mut count, mut failures) = (0, Vec::new());
    for (file, bytes) in subject.files.iter().filter(|(path, _)| is_regular(path)) {
        // Files of one name are the likeliest to pass for each other.
        let others =
            Vec::from_iter(subject.files.keys().filter(is_regular).filter(|other| *other != file));
        let is_alike = |other: &&PathBuf| {
            other.file_name() == file.file_name()
                || (is_log(other) && is_log(file))
                || (other.starts_with("__history") && file.starts_with("__history"))
        };
        let alike = Vec::from_iter(others.iter().copied().filter(is_alike));
        let weight = if is_log(file) || file.starts_with("__history") { 5 } else { 1 };
        let first = rng.usize(..10);
        for kind in first..first + weight * if is_long() { rounds } else { 1 } {
            let partners = if alike.is_empty() || rng.u8(..4) == 0 { &others } else { &alike };
            let damage = Damage::random(kind, bytes, partners, &mut rng);
            match subject.withstands(file, &damage, &mut rng) {
                Ok(changed) => count += usize::from(changed),
                Err(error) => failures.push(format!("{file:?}, {damage:?}: {error}")),
            }
        }
    }
    subject.withstands(Path::new("current"), &Damage::Delete, &mut rng).unwrap();
    assert!(
        failures.is_empty(),
        "{} failures:\n{}",
        failures.len(),
        failures[..failures.len().min(12)].join("\n\n")
    );
    assert!(count > 10);
    println!("torture: {count} damaged files in \"{name}\"");
}

#[test]
fn database_with_two_chains_withstands_damage_to_any_file() {
    sweep("two chains", chains::two_chains, 30);
}

#[test]
fn database_with_one_chain_withstands_damage_to_any_file() {
    sweep("one chain", chains::one_chain, 50);
}

#[test]
fn database_without_a_snapshot_withstands_damage_to_any_file() {
    sweep("young", chains::young, 50);
}

#[test]
fn crashed_database_withstands_damage_to_any_file() {
    sweep("crashed", chains::crashed, 40);
}

#[test]
fn archive_withstands_damage_to_any_file() {
    sweep("archive", chains::archive, 20);
}

#[test]
fn gos_database_withstands_damage_to_any_file() {
    sweep("go", chains::go, 60);
}
