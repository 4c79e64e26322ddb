//! Finds the first version at which two databases differ, from their logs.

use anyhow::Result;
use memiavl::{BlockReader, Db, Error, LoggedBlock, Version};

use crate::locate::OpenedState;

#[derive(Clone, Copy)]
pub enum Divergence {
    /// They differ at this version, and agree at the one before it.
    At(Version),
    /// They differ at this version, and the one before it is unknown.
    AtOrBefore(Version),
    /// They agree at this version, where one of them ends.
    NoneThrough(Version),
}

/// `None` if nothing tells, as with a lone snapshot.
pub fn find_divergence(a: &OpenedState, b: &OpenedState) -> Result<Option<Divergence>> {
    let (Some((dir_a, db_a)), Some((dir_b, db_b))) = (&a.database, &b.database) else {
        return Ok(None);
    };
    let last = db_a.version().min(db_b.version());
    let agree_at = |version| match (db_a.view_at(version), db_b.view_at(version)) {
        (Err(Error::VersionUnavailable { .. }), _) | (_, Err(Error::VersionUnavailable { .. })) => {
            anyhow::Ok(None)
        }
        (a, b) => Ok(Some(a?.app_hash() == b?.app_hash())),
    };
    if agree_at(last)? == Some(true) {
        return Ok(Some(Divergence::NoneThrough(last)));
    }
    let oldest =
        |dir| anyhow::Ok(BlockReader::open(dir, None)?.next_block()?.map(|block| block.version));
    let first = oldest(dir_a)?.zip(oldest(dir_b)?).map_or(Version::MAX, |(a, b)| a.max(b));

    let is_genesis = |db: &Db| {
        db.initial_version() == first
            && db.earliest_version().is_ok_and(|earliest| earliest >= first)
    };
    let mut agreed = if is_genesis(db_a) && is_genesis(db_b) {
        Some(true)
    } else {
        agree_at(last.min(first - 1))?
    };
    if agreed == Some(false) {
        return Ok(Some(Divergence::AtOrBefore(last.min(first - 1))));
    }
    if first > last {
        return Ok(None);
    }
    let mut logs = [BlockReader::open(dir_a, Some(first))?, BlockReader::open(dir_b, Some(first))?];
    while let (Some(a), Some(b)) = (logs[0].next_block()?, logs[1].next_block()?)
        && a.version <= last
    {
        let agree = match a.app_hash.zip(b.app_hash) {
            Some((a, b)) => Some(a == b),
            // Go's entries have no hash, but the same writes keep equal states equal.
            None if agreed == Some(true) && same_writes(&a, &b) => agreed,
            None => agree_at(a.version)?,
        };
        if agree == Some(false) {
            let divergence =
                if agreed == Some(true) { Divergence::At } else { Divergence::AtOrBefore };
            return Ok(Some(divergence(a.version)));
        }
        agreed = agree;
    }
    Ok(None)
}

fn same_writes(a: &LoggedBlock, b: &LoggedBlock) -> bool {
    fn writes(block: &LoggedBlock) -> impl Iterator<Item = (&str, (&[u8], Option<&[u8]>))> {
        block.changes().flat_map(|(store, changes)| changes.map(move |change| (store, change)))
    }
    a.upgrades == b.upgrades && writes(a).eq(writes(b))
}
