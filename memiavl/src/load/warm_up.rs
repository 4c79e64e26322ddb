//! Reads as much of a snapshot as the page cache can keep, and first what most searches need.

use std::cmp::Reverse;

use crate::{
    Result, Stage,
    layer::{FileCheck, file},
    memory::{CacheUse, room_for_page_cache},
    progress::Observer,
    state::State,
};

/// The top of a tree is in `top` and in the branches of its deltas.
const ORDER: [&str; 6] =
    [file::TOP, file::BRANCHES, file::INDEX, file::NODES, file::LEAVES, file::KVS];

/// Fails if a file that it has read to its end does not match its checksum.
pub(super) fn warm_up(state: &State, observer: &Observer) -> Result<()> {
    // The rest is for the blocks to come, and for the application.
    warm_up_within(state, room_for_page_cache() / 4 * 3, observer)
}

fn warm_up_within(state: &State, room: u64, observer: &Observer) -> Result<()> {
    let mut files = Vec::new();
    for tree in state.trees() {
        for (age, layer) in tree.layers.iter().rev().enumerate() {
            files.extend(FileCheck::all_of(layer, CacheUse::Keep).into_iter().map(|it| (age, it)));
        }
    }
    // Small stores first: they are read as often as large ones.
    files.sort_by_key(|(age, check)| {
        Reverse((ORDER.iter().position(|name| *name == check.name), *age, check.bytes_left()))
    });
    let all: u64 = files.iter().map(|(_, check)| check.bytes_left()).sum();
    let mut left = all.min(room);
    tracing::info!(bytes = left, of = all, "warming up");
    let advance = observer.logging_counter(Stage::WarmingUp, left);
    while let Some((_, mut check)) = files.pop() {
        while left > 0 && check.bytes_left() > 0 {
            let read = check.advance(left, false)?;
            left = left.saturating_sub(read);
            advance(read);
        }
    }
    // Searches need no copies where all of `nodes` is in the cache.
    let lowest = state.trees().filter_map(|tree| tree.layers.first());
    lowest.filter(|_| all <= room).for_each(|full| full.use_top(false));
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::{
        os::unix::fs::FileExt,
        sync::{
            Arc,
            atomic::{AtomicU64, Ordering::Relaxed},
        },
    };

    use super::*;
    use crate::{Db, Options, SnapshotKind};

    #[test]
    fn what_does_not_fit_is_left_unread_and_the_top_comes_first() {
        let dir = tempfile::tempdir().unwrap();
        let mut db =
            Db::open(&dir, Options::default().create_if_missing(true).stores(["s"])).unwrap();
        let mut block = db.fork();
        (0..70_000u32).for_each(|key| block.set("s", key.to_be_bytes(), "value").unwrap());
        db.commit(block).unwrap();
        db.snapshot(Some(SnapshotKind::Full)).unwrap();

        let (view, done) = (db.view(), Arc::new(AtomicU64::new(0)));
        let seen = done.clone();
        let observer = Observer::new(move |progress| seen.store(progress.done, Relaxed));
        let mut before = 0;
        for name in [file::TOP, file::INDEX, file::NODES, file::LEAVES, file::KVS] {
            let path = dir.path().join("current/s").join(name);
            let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
            let (len, mut byte) = (file.metadata().unwrap().len(), [0]);
            file.read_exact_at(&mut byte, len - 1).unwrap();
            file.write_all_at(&[!byte[0]], len - 1).unwrap();

            warm_up_within(&view.with_trees().unwrap(), before, &observer).unwrap();
            assert_eq!(done.load(Relaxed), before);
            before += len;
            let error = warm_up_within(&view.with_trees().unwrap(), before, &observer)
                .unwrap_err()
                .to_string();
            assert!(error.contains(&format!("s/{name}")), "{error}");
            file.write_all_at(&byte, len - 1).unwrap();
        }
    }
}
