//! A few transfers at once: a chain has many small files, and each costs a round trip.

use std::thread;

use parking_lot::Mutex;

use crate::{
    Result,
    task::{panicked, unwinding_as_error},
};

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
        // The calling thread is one of the workers, so it needs none of the others.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, worker).ok();
        let threads: Vec<_> = (1..WORKERS.min(items.len())).map_while(spawn).collect();
        let own = unwinding_as_error(worker);
        let ended = threads.into_iter().map(|thread| thread.join().map_err(panicked)?);
        ended.fold(own, Result::and)
    })?;
    let mut results = results.into_inner();
    results.sort_by_key(|(position, _)| *position);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
