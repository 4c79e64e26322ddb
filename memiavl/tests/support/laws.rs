//! Asks every part of the library which versions a database has.

use std::{collections::BTreeMap, error::Error, ops::RangeInclusive, path::Path};

use memiavl::{BlockReader, Db, Hash, Options, Version};

type Versions = BTreeMap<Version, Hash>;
type Verdict<T = ()> = Result<T, Box<dyn Error>>;

fn reading() -> Options {
    Options::default().read_only(true).threads(false)
}

fn same<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Verdict {
    match found == expected {
        true => Ok(()),
        false => Err(format!("{what} gives {found:?}, and not {expected:?}").into()),
    }
}

fn same_versions(what: &str, found: &Versions, expected: &Versions) -> Verdict {
    same(what, Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()))?;
    same(what, found.iter().find(|(version, hash)| expected[version] != **hash), None)
}

/// Those of `versions` that a replay gives.
pub fn readable(dir: &Path, versions: RangeInclusive<Version>) -> Versions {
    let open = |version| Db::open(dir, reading().at_version(version).defer_replay(false)).ok();
    versions.filter_map(|version| Some((version, open(version)?.app_hash()))).collect()
}

/// The versions that a handle says it has, and gives. It gives no others.
fn listed(db: &Db) -> Verdict<Versions> {
    let lost = db.history_info()?.archive.map(|it| it.lost_versions).unwrap_or_default();
    let (earliest, mut listed) = (db.earliest_version()?, Versions::new());
    for version in earliest.saturating_sub(3).max(1)..db.version() + 3 {
        let is_lost = lost.iter().any(|&(first, last)| (first..=last).contains(&version));
        match (earliest..=db.version()).contains(&version) && !is_lost {
            true => drop(listed.insert(version, db.view_at(version)?.app_hash())),
            false => same(
                "a version that is not listed",
                db.view_at(version).ok().map(|_| version),
                None,
            )?,
        }
    }
    Ok(listed)
}

/// Every block that leads from a version to the next is given, and none after the latest.
fn check_blocks(dir: &Path, versions: &Versions) -> Verdict {
    let (mut reader, mut blocks) = (BlockReader::open(dir, None)?, Versions::new());
    loop {
        reader.skip_lost()?;
        let Some(block) = reader.next_block()? else { break };
        blocks.extend(block.app_hash.map(|app_hash| (block.version, app_hash)));
    }
    same(
        "the last block",
        blocks.keys().last().filter(|&it| Some(it) > versions.keys().last()),
        None,
    )?;
    let (first, last) = (*versions.keys().next().unwrap(), *versions.keys().last().unwrap());
    let lost = Db::open(dir, reading())?.history_info()?.archive.map(|it| it.lost_blocks);
    for (version, app_hash) in versions.range(first..=last) {
        let is_lost = lost.iter().flatten().any(|(first, last)| (first..=last).contains(&version));
        if blocks.contains_key(version) || !(is_lost || *version == first) {
            same(&format!("block {version}"), blocks.get(version), Some(app_hash))?;
        }
    }
    Ok(())
}

/// The changes of a key lead to its value at every version.
fn check_key_history(db: &Db, versions: &Versions, rng: &mut fastrand::Rng) -> Verdict {
    let view = db.view();
    let Some(store) = view.stores().max_by_key(|store| store.len()) else { return Ok(()) };
    let Some(pair) = rng.choice(Vec::from_iter(store.iter())) else { return Ok(()) };
    let (key, mut changes) = (pair?.0, BTreeMap::new());
    for change in db.reader().history(store.name(), key, ..)? {
        let change = change?;
        same("a change at a version that exists", versions.contains_key(&change.version), true)?;
        changes.insert(change.version, change.value);
    }
    for &version in versions.keys() {
        let then = db.view_at(version)?;
        let value = then.store(store.name()).ok().map(|it| it.get(key)).transpose()?.flatten();
        let told = changes.range(..=version).next_back().and_then(|(_, value)| value.as_deref());
        same(&format!("the history at {version}"), told, value)?;
    }
    Ok(())
}

fn check_copies(dir: &Path, versions: &Versions, rng: &mut fastrand::Rng) -> Verdict {
    let scratch = super::scratch();
    let _skip = super::skip_syncs(scratch.path());
    let (&version, &app_hash) = rng.choice(versions).unwrap();
    let through = BTreeMap::from_iter(versions.range(..=version).map(|(&at, &hash)| (at, hash)));
    let options = || Options::default().threads(false);
    let check = |name: &str, expected: &Versions| {
        same_versions(name, &listed(&Db::open(scratch.path().join(name), reading())?)?, expected)
    };
    let named = |name: &'static str| move |error| format!("{name} of {version}: {error}");
    let target = |name: &str| scratch.path().join(name);

    memiavl::restore(dir, target("one"), Some(app_hash), options().at_version(version))
        .map_err(named("restore"))?;
    memiavl::restore(dir, target("restore"), None, options().archive(true).at_version(version))
        .map_err(named("restore --archive"))?;
    check("restore", &through)?;
    #[cfg(feature = "backup")]
    {
        let backups = memiavl::BackupStore::open(&format!("file://{}", target("vault").display()))?;
        backups.backup(dir, Default::default(), options()).map_err(named("backup"))?;
        backups
            .restore(None, target("two"), Some(app_hash), options().at_version(version))
            .map_err(named("the backup"))?;
        backups
            .restore(None, target("backup"), None, options().archive(true))
            .map_err(named("the whole backup"))?;
        check("backup", versions)?;
    }
    Ok(())
}

/// Returns the versions, if `verify` passes and all agree on them.
pub fn all_commands_agree(dir: &Path, rng: &mut fastrand::Rng) -> Verdict<Versions> {
    let (report, db) = (memiavl::verify(dir, reading())?, Db::open(dir, reading())?);
    same("verify", (&report.problems[..], report.app_hash), (&[], Some(db.app_hash())))?;
    same("health", &db.health().problems[..], &[])?;
    let versions = listed(&db)?;
    let around = db.earliest_version()?.saturating_sub(3).max(1)..=db.version() + 3;
    same_versions("a replay", &readable(dir, around), &versions)?;
    check_blocks(dir, &versions)?;
    check_key_history(&db, &versions, rng)?;
    check_copies(dir, &versions, rng)?;
    Ok(versions)
}
