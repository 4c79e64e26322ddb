//! Moves a database forward by a mirror's log.

use snapshot_format::{Hash, Version};

use super::{
    legs::{Leg, len_of},
    mirror::{Block, Mirror},
};
use crate::{
    Db, Error, Result, Stage,
    compaction::compact_now,
    disk,
    load::Replayed,
    progress::Observer,
    state::State,
    task::try_map_on,
    transfer::{
        backup::{TRANSFERS, manifest::LogRange},
        new_db::check_app_hash,
    },
    wal::{Log, LogReader},
};

/// One batch is committed while the next is downloaded.
const BATCH_BYTES: u64 = 32 << 20;

/// Commits each block that gives its app hash. It notes the first of the last blocks that state none.
pub(super) fn commit(
    db: &mut Db,
    mirror: &Mirror<'_>,
    route: &[Leg],
    unverified_from: &mut Option<Version>,
) -> Result<()> {
    if let Some(first) = route.first().filter(|_| db.version() == 0) {
        db.set_initial_version(first.range.first)?;
    }
    let advance = mirror.options.observer.counter(Stage::Downloading, len_of(route));
    let fetch = |batch: &[Leg]| try_map_on(TRANSFERS, batch, |leg| mirror.fetch(&leg.range));
    let mut rest = route;
    let mut batch = take_batch(&mut rest);
    let mut contents = fetch(batch)?;
    while !batch.is_empty() {
        let (next, mut next_contents) = (take_batch(&mut rest), Ok(Vec::new()));
        let mut commit = || {
            for (Leg { range, last }, content) in batch.iter().zip(&contents) {
                mirror.for_each_block(range, content, |block| {
                    if block.version <= db.version() || block.version > *last {
                        return Ok(());
                    }
                    commit_block(db, mirror, range, &block, unverified_from)
                })?;
                advance(range.blob.len);
            }
            Ok(())
        };
        // Its failure must not keep the blocks that are here from being committed.
        let mut download = || {
            next_contents = fetch(next);
            Ok(())
        };
        let both: [&mut (dyn FnMut() -> Result<()> + Send); 2] = [&mut commit, &mut download];
        try_map_on(if next.is_empty() { 1 } else { 2 }, both, |work| work())?;
        (batch, contents) = (next, next_contents?);
    }
    Ok(())
}

fn take_batch<'a>(route: &mut &'a [Leg]) -> &'a [Leg] {
    let mut room = BATCH_BYTES;
    let fitting =
        route.iter().map_while(|leg| room.checked_sub(leg.range.blob.len).map(|it| room = it));
    route.split_off(..fitting.count().max(1)).unwrap_or_default()
}

fn commit_block(
    db: &mut Db,
    mirror: &Mirror<'_>,
    range: &LogRange,
    block: &Block<'_>,
    unverified_from: &mut Option<Version>,
) -> Result<()> {
    mirror.bucket.check_cancelled()?;
    let (version, head) = (block.version, &mirror.head);
    let refusal = |why: String| {
        Error::corrupt(mirror.bucket.url_of(&range.name()), format!("block {version} {why}"))
    };
    let mut fork = db.fork();
    let hashed = fork.take_entry(&block.entry).and_then(|()| fork.app_hash());
    let app_hash = hashed.map_err(|error| match error {
        // The database's own files.
        Error::Corrupt { .. } | Error::Io { .. } | Error::Poisoned { .. } => error,
        other => refusal(format!("cannot be applied ({other})")),
    })?;
    let stated = [block.app_hash, head.app_hash.filter(|_| version == head.version)];
    if let Some(other) = stated.into_iter().flatten().find(|&stated| stated != app_hash) {
        return Err(refusal(format!("gives app hash {app_hash}, and the mirror states {other}")));
    }
    db.commit(fork)?;
    *unverified_from = (stated == [None; 2]).then(|| unverified_from.unwrap_or(version));
    // The caller has no handle with which to write it.
    if !(mirror.options.threads && mirror.options.background_snapshots)
        && db.snapshot_due().is_some()
    {
        db.snapshot(None)?;
    }
    Ok(())
}

/// Checking each block takes about three times as long.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Checked {
    Result,
    EachBlock,
}

/// The state that the route leads to from `state`, if that has this app hash. It changes nothing but
/// the downloads, which it keeps for [`commit`].
pub(super) fn rehearse(
    state: State,
    mirror: &Mirror<'_>,
    route: &[Leg],
    expected: Hash,
    checked: Checked,
) -> Result<State> {
    let Mirror { bucket, staging, options, target, .. } = *mirror;
    // The places of a layer that is still growing belong to the database's own next block.
    state.trees().for_each(|tree| tree.layers.freeze());
    disk::ensure_dir(&staging.db.join(if mirror.head.sei { "changelog" } else { "wal" }))?;
    let log = Log::new(&staging.db, 0);
    let segments = staging.segments(&log, route.iter().map(|leg| &leg.range).collect())?;
    staging.fetch(bucket, &segments, options)?;

    let advance = options.observer.counter(Stage::Replaying, len_of(route));
    let mut replayed = Replayed::new(state).within(options.memory_budget);
    // Ranges may overlap, so each is a log of its own.
    for (&Leg { ref range, last }, segment) in route.iter().zip(&segments) {
        bucket.check_cancelled()?;
        let url = bucket.url_of(&range.name());
        staging.link([segment])?;
        let before = replayed.state.version;
        let first_stop = if checked == Checked::EachBlock { before + 1 } else { last };
        let reached = LogReader::after(&log, before).and_then(|mut reader| {
            (first_stop..=last).try_fold(replayed, |replayed, stop| {
                let mut replayed =
                    replayed.replay(&mut reader, Some(stop), &Observer::default())?;
                compact_now(&mut replayed.state).map(|()| replayed)
            })
        });
        replayed = reached.map_err(|error| match error {
            Error::Corrupt { path, detail } if path.starts_with(&staging.db) => {
                Error::corrupt(&url, detail.split(';').next().unwrap_or_default())
            }
            other => other,
        })?;
        if replayed.state.version != last {
            return Err(Error::corrupt(url, format!("it lacks block {last}")));
        }
        disk::remove_all(&segment.path)?;
        advance(range.blob.len);
    }
    check_app_hash(target, Some(expected), replayed.state.app_hash).map(|()| replayed.state)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::backup::pull::legs::tests::leg;

    #[test]
    fn batch_ends_before_it_is_too_large_but_has_at_least_one_range() {
        let ranges = [BATCH_BYTES - 1, 1, 1, BATCH_BYTES + 1, 1].map(|len| leg(1, 1, len).unwrap());
        let mut rest = &ranges[..];
        assert_eq!([(); 5].map(|()| take_batch(&mut rest).len()), [2, 1, 1, 1, 0]);
    }
}
