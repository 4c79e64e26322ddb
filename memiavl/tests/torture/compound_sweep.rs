//! Several files are lost, damaged or out of date at once. The three laws of the manual must hold.

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use fastrand::Rng;
use memiavl::{Db, Hash, Options, SyncMode, Version, faults::Operation};

use crate::{
    Verdict,
    chains::{self, Truth},
    is_long,
    judge::plain,
    require,
    support::{
        FULL, INCREMENTAL, copy_dir, edit, entries, files,
        laws::{all_commands_agree, readable},
    },
    unsynced_scratch,
};

/// A node that has run for a while, and stopped in some way.
struct Life {
    options: Options,
    is_archive: bool,
    /// The versions that it had at the end.
    truth: Truth,
    /// Those that a rollback has undone.
    undone: Vec<(Version, Hash)>,
    story: Vec<String>,
}

impl Life {
    fn grow(&mut self, db: &mut Db, blocks: u32, rng: &mut Rng) {
        let salt = u64::from(rng.u8(..));
        for _ in 0..blocks {
            let commit = db.commit(chains::block(db, salt)).unwrap();
            self.truth.insert(commit.version, commit.app_hash);
            if commit.version.is_multiple_of(5) {
                db.snapshot(if rng.u8(..3) == 0 { FULL } else { INCREMENTAL }).unwrap();
            }
        }
        db.finish_history().unwrap();
    }

    fn undo_after(&mut self, version: Version) {
        self.undone.extend(self.truth.split_off(&(version + 1)));
    }

    /// Leaves its files in `dir`, and those of an earlier moment in `old`.
    fn live(dir: &Path, old: &Path, rng: &mut Rng) -> Self {
        let is_archive = rng.u8(..4) > 0;
        let options = chains::options()
            .archive(is_archive)
            .checkpoint_interval(10)
            .keep_recent(if is_archive { rng.u32(..3) } else { 4 })
            .history_index(rng.u8(..4) > 0)
            .sync(if rng.bool() { SyncMode::EveryCommit } else { SyncMode::Manual })
            .log_segment_bytes(rng.u64(200..1500));
        let (truth, undone, story) = Default::default();
        let mut life = Self { options, is_archive, truth, undone, story };
        let (running, _skip) = unsynced_scratch();
        let mut db = Db::open(&running, life.options.clone()).unwrap();
        life.grow(&mut db, rng.u32(12..30), rng);
        if rng.bool() {
            db.close().unwrap();
            copy_dir(&running, old);
            db = Db::open(&running, life.options.clone()).unwrap();
        } else {
            copy_dir(&running, old);
        }
        life.story.push(format!("archive: {is_archive}, copied at {}", db.version()));
        let earlier =
            |db: &Db, rng: &mut Rng| rng.u32(db.earliest_version().unwrap()..db.version());
        if rng.u8(..3) == 0 {
            let target = earlier(&db, rng);
            db.rollback(target).unwrap();
            life.undo_after(target);
            life.story.push(format!("rolled back to {target}"));
        }
        life.grow(&mut db, rng.u32(3..25), rng);

        match rng.u8(..3) {
            0 => db.close().unwrap(),
            1 => {
                life.story.push(format!("killed at {}", db.version()));
                copy_dir(&running, dir);
                return life;
            }
            _ => {
                let (target, left) = (earlier(&db, rng), AtomicUsize::new(rng.usize(..60)));
                drop(_skip);
                let _death =
                    memiavl::faults::intercept(running.path(), move |_, operation, change| match (
                        left.fetch_update(SeqCst, SeqCst, |it| it.checked_sub(1)),
                        operation,
                    ) {
                        (Err(_), _) => Err(io::Error::other("it is dead")),
                        (_, Operation::Sync | Operation::SyncDir) => Ok(()),
                        _ => change(),
                    });
                let _ = db.rollback(target);
                copy_dir(&running, dir);
                let latest = Db::open(dir, plain().read_only(true)).unwrap().version();
                life.undo_after(latest);
                life.story.push(format!("killed in a rollback to {target}, at {latest}"));
                return life;
            }
        }
        copy_dir(&running, dir);
        life
    }

    fn has_been(&self, version: Version, app_hash: Hash) -> bool {
        self.truth.get(&version) == Some(&app_hash) || self.undone.contains(&(version, app_hash))
    }
}

/// What the harm allows to be expected.
#[derive(Default)]
struct Harm {
    /// Files of another moment may give another end, or the blocks that were undone.
    is_stale: bool,
    /// A snapshot with a wrong byte reads, and must still go.
    is_in_snapshot: bool,
}

fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

fn put_back(old: &Path, dir: &Path, name: &Path) {
    let (from, to) = (old.join(name), dir.join(name));
    remove(&to);
    fs::create_dir_all(to.parent().unwrap()).unwrap();
    match fs::read_link(&from) {
        Ok(target) => std::os::unix::fs::symlink(target, to).unwrap(),
        Err(_) if from.is_dir() => copy_dir(from, to),
        Err(_) => drop(fs::copy(from, to).unwrap()),
    }
}

/// The snapshots, the segments, and the other files that stand for themselves.
fn parts(dir: &Path) -> [Vec<PathBuf>; 3] {
    let inside = |name: &str| {
        let found = Some(dir.join(name)).filter(|it| it.is_dir()).map(entries).unwrap_or_default();
        found.into_iter().map(|path| path.strip_prefix(dir).unwrap().to_owned())
    };
    let starts =
        |path: &PathBuf, start| path.file_name().unwrap().to_str().unwrap().starts_with(start);
    let (segments, mut others): (Vec<_>, Vec<_>) =
        inside("__archive").chain(inside("wal")).partition(|path| starts(path, "0"));
    others.extend(
        inside("").filter(|it| ["current", "__writer"].iter().any(|name| it == Path::new(name))),
    );
    others.extend(inside("__history").take(2));
    [inside("").filter(|path| starts(path, "snapshot-")).collect(), segments, others]
}

fn inflict(dir: &Path, old: &Path, harm: &mut Harm, rng: &mut Rng) -> Option<String> {
    let [snapshots, segments, others] = parts(dir);
    let kind = rng.u8(..13);
    let chosen = match kind {
        0 | 1 | 5 | 6 => vec![rng.choice(segments)?],
        2 => vec![rng.choice(snapshots)?],
        3 => vec![snapshots.last()?.clone()],
        4 => segments.into_iter().rev().take(rng.usize(1..6)).collect(),
        7 => vec![rng.choice(others)?],
        8 => {
            let snapshot = rng.choice(snapshots)?;
            vec![snapshot.join(rng.choice(Vec::from_iter(files(dir.join(&snapshot)).into_keys()))?)]
        }
        9..12 => vec![rng.choice(&parts(old)[usize::from(kind - 9)])?.clone()],
        // A copy over the old one that deletes nothing.
        _ => parts(old)
            .concat()
            .into_iter()
            .filter(|it| dir.join(it).symlink_metadata().is_err())
            .collect(),
    };
    for name in &chosen {
        let path = dir.join(name);
        match kind {
            5 | 6 | 8 if path.metadata().ok()?.len() == 0 => return None,
            5 | 8 => edit(path, |bytes| *rng.choice(bytes.iter_mut()).unwrap() ^= 1),
            6 => edit(path, |bytes| bytes.truncate(rng.usize(..bytes.len()))),
            9.. => put_back(old, dir, name),
            _ => remove(&path),
        }
    }
    harm.is_stale |= kind >= 9;
    harm.is_in_snapshot |= kind == 8;
    let what = match kind {
        5 | 8 => "flipped",
        6 => "cut",
        9.. => "stale",
        _ => "lost",
    };
    Some(format!("{what} {chosen:?}"))
}

fn require_kept(before: &Truth, after: &Truth, by: &str) -> Verdict {
    let gone =
        Vec::from_iter(before.iter().filter(|(version, hash)| after.get(version) != Some(hash)));
    require!(gone.is_empty(), "{by} has lost {:?}", Vec::from_iter(gone.iter().map(|it| it.0)));
    Ok(())
}

/// Returns whether a repair was possible.
fn laws_hold(
    life: &Life,
    harm: &Harm,
    (dir, whole): (&Path, &Truth),
    rng: &mut Rng,
) -> Verdict<bool> {
    let all = chains::FIRST..=chains::FIRST + 60;
    let found = readable(dir, all.clone());
    let mut before = found.clone();
    before.retain(|version, app_hash| {
        life.truth.get(version) == Some(app_hash) && !harm.is_in_snapshot
    });
    let is_ambiguous = harm.is_stale && !life.undone.is_empty();

    let report = memiavl::verify(dir, plain());
    if let Some(latest) =
        report.ok().filter(|it| it.is_ok() && life.is_archive).and_then(|it| it.version)
    {
        let expected = BTreeMap::from_iter(whole.range(..=latest).map(|(&v, &hash)| (v, hash)));
        require!(
            is_ambiguous || expected == found,
            "verify passes, and only {:?} can be read",
            found.keys()
        );
    }

    let opened = dir.with_file_name("opened");
    copy_dir(dir, &opened);
    drop(Db::open(&opened, life.options.clone().create_if_missing(false)));
    require_kept(&before, &readable(&opened, all.clone()), "opening")?;

    // Only an archive can keep the versions before a gap.
    let keeps_gaps = life.is_archive || rng.bool();
    let report = match memiavl::repair(dir, plain().archive(keeps_gaps)) {
        Ok(report) => report,
        Err(error) => {
            require!(before.is_empty() || is_ambiguous, "repair fails: {error}");
            return Ok(false);
        }
    };
    let blame = |error| format!("after {report:?}, {error}");
    let after = all_commands_agree(dir, rng).map_err(blame)?;
    require!(
        after.last_key_value() == Some((&report.version, &report.app_hash)),
        "{report:?} is wrong"
    );
    for (&version, &app_hash) in &after {
        let is_true = life.truth.get(&version) == Some(&app_hash);
        require!(
            is_true || (harm.is_stale && life.has_been(version, app_hash)),
            "{version} is wrong"
        );
    }
    if !keeps_gaps {
        before = before
            .split_off(&report.dropped_log_through.and(after.keys().next().copied()).unwrap_or(0));
    }
    if !is_ambiguous {
        require_kept(&before, &after, "repair").map_err(blame)?;
    }
    let again = memiavl::repair_preview(dir, plain())?;
    require!(again.changes_nothing(), "after {report:?}, there is more to repair: {again:?}");

    let (truth, undone, story) = (after, Vec::new(), Vec::new());
    let options = life.options.clone().keep_recent(if keeps_gaps { 0 } else { 99 });
    let mut later = Life { options, truth, undone, story, ..*life };
    let mut db = Db::open(dir, later.options.clone())?;
    if let Some(&target) = rng.choice(later.truth.keys()).filter(|_| rng.bool()) {
        db.rollback(target)
            .map_err(|error| blame(format!("no rollback to {target}: {error}").into()))?;
        later.undo_after(target);
    }
    later.grow(&mut db, 12, rng);
    require!(db.health().is_ok(), "after {report:?}, it is unwell: {:?}", db.health().problems);
    db.close()?;
    let found = all_commands_agree(dir, rng)
        .map_err(|error| blame(format!("with new blocks, {error}").into()))?;
    require!(found == later.truth, "after {report:?} and new blocks, it has {:?}", found.keys());
    Ok(true)
}

#[test]
fn laws_hold_when_several_files_are_lost_or_stale() {
    let cases = std::env::var("MEMIAVL_RUNS")
        .map_or(if is_long() { 500 } else { 30 }, |it| it.parse().unwrap());
    let first = std::env::var("MEMIAVL_SEED").map_or(1, |seed| seed.parse::<u64>().unwrap());
    let (mut repaired, mut failures) = (0, Vec::new());
    for seed in first..first + cases {
        let ((root, _skip), mut rng) = (unsynced_scratch(), Rng::with_seed(seed));
        let (dir, old) = (root.path().join("db"), root.path().join("old"));
        let mut life = Life::live(&dir, &old, &mut rng);
        let (whole, mut harm) =
            (readable(&dir, chains::FIRST..=chains::FIRST + 60), Harm::default());
        for _ in 0..rng.usize(2..6) {
            life.story.extend(inflict(&dir, &old, &mut harm, &mut rng));
        }
        match laws_hold(&life, &harm, (&dir, &whole), &mut rng) {
            Ok(is_repaired) => repaired += u64::from(is_repaired),
            Err(error) => failures.push(format!("seed {seed}: {}: {error}", life.story.join("; "))),
        }
    }
    assert!(failures.is_empty(), "{} failures:\n{}", failures.len(), failures.join("\n\n"));
    assert!(repaired > cases / 2);
    println!("torture: {cases} databases with several damaged files, {repaired} of them repaired");
}
