//! A few transfers at once: a chain has many small files, and each costs a round trip.

use std::{path::Path, thread};

use parking_lot::Mutex;

use crate::{Result, error::IoContext, task::panicked};

const WORKERS: usize = 4;

/// The results in the order of `items`. No item is begun after one has failed.
pub(super) fn map<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let queue = Mutex::new(items.iter().enumerate());
    let results = Mutex::new(Vec::with_capacity(items.len()));
    let next = || queue.lock().next();
    let worker = || {
        while let Some((position, item)) = next() {
            let result = work(item).inspect_err(|_| queue.lock().by_ref().for_each(drop))?;
            results.lock().push((position, result));
        }
        Ok(())
    };
    thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, worker);
        let threads: Vec<_> = (0..WORKERS.min(items.len())).map(spawn).collect();
        let ended = threads.into_iter().map(|thread| {
            thread.context("start a thread for", Path::new("a backup"))?.join().map_err(panicked)?
        });
        ended.collect::<Vec<Result<()>>>().into_iter().collect::<Result<()>>()
    })?;
    let mut results = results.into_inner();
    results.sort_by_key(|(position, _)| *position);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
