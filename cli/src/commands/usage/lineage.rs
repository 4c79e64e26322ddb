//! Tells which store of an older version has become which.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result};
use memiavl::{BlockReader, Db, Store, Upgrade, Version, View};

/// One store at both versions. It is in at least one of them.
pub struct Lineage<'a> {
    pub before: Option<Store<'a>>,
    pub now: Option<Store<'a>>,
}

impl<'a> Lineage<'a> {
    /// The newer one first.
    pub fn sides(&self) -> impl Iterator<Item = Store<'a>> {
        self.now.into_iter().chain(self.before)
    }
}

/// A store that was not renamed is compared with the one that had its name.
pub fn between<'a>(db: (&Path, &Db), before: &'a View, now: &'a View) -> Result<Vec<Lineage<'a>>> {
    let mut old: BTreeMap<_, _> = before.stores().map(|it| (it.name().to_owned(), it)).collect();
    let mut stores = Vec::from_iter(now.stores().map(|it| Lineage { before: None, now: Some(it) }));
    // The log may be much longer than the difference, so it is read only where it has news.
    if !now.stores().map(|it| it.name()).eq(old.keys()) {
        let mut origins = old.keys().map(|name| (name.clone(), name.clone())).collect();
        follow_upgrades(db, (before.version(), now.version()), &mut origins)
            .context("cannot tell from the log which stores were renamed")?;
        for (store, now) in stores.iter_mut().zip(now.stores()) {
            store.before = origins.get(now.name()).and_then(|origin| old.remove(origin));
        }
    }
    for (store, now) in stores.iter_mut().zip(now.stores()) {
        store.before = store.before.or_else(|| old.remove(now.name()));
    }
    stores.extend(old.into_values().map(|it| Lineage { before: Some(it), now: None }));
    Ok(stores)
}

/// `origins` has each store's first name, by its present one.
fn follow_upgrades(
    (dir, db): (&Path, &Db),
    (mut reached, last): (Version, Version),
    origins: &mut BTreeMap<String, String>,
) -> Result<()> {
    let lost = db.history_info()?.archive.map(|it| it.lost_blocks).unwrap_or_default();
    let mut log = None;
    while reached < last {
        if let Some(&(from, to)) = lost.iter().find(|it| (it.0..=it.1).contains(&(reached + 1))) {
            tracing::warn!(
                "the blocks {from} to {to} are lost, so a store that they renamed shows as deleted and added"
            );
            (reached, log) = (to, None);
            continue;
        }
        let log = match &mut log {
            Some(log) => log,
            none => none.insert(BlockReader::open(dir, Some(reached + 1))?),
        };
        let block = log.next_block()?.with_context(|| format!("it ends at version {reached}"))?;
        reached = block.version;
        for upgrade in block.upgrades {
            match upgrade {
                Upgrade::Rename { from, to } => {
                    let origin = origins.remove(&from);
                    origins.extend(origin.map(|origin| (to, origin)));
                }
                Upgrade::Delete { name } => drop(origins.remove(&name)),
                _ => {}
            }
        }
    }
    Ok(())
}
