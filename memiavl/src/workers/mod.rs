//! Threads for hashing and checking in parallel.
//!
//! Each caller gets a pool to itself, and never rayon's global one. So a commit does not queue
//! behind a `verify`, a replay, another fork, or the embedder's own parallel work.

mod offer;

use std::{
    cell::Cell,
    iter, thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder, prelude::*};

use crate::{simulation, task::cores};

/// For the whole process. A caller that finds them all busy works on its own thread.
const MAX_POOLS: usize = 4;
/// After threads could not be started, callers work alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

static POOLS: Pools = Pools::new(Role::Hashers);
static HELPERS: Pools = Pools::new(Role::Helpers);

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

/// Whether large work may leave the calling thread.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Workers {
    pub threads: bool,
}

impl Workers {
    pub(crate) fn join<A: Send, B: Send>(
        self,
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        self.run(|parallel| if parallel { rayon::join(a, b) } else { (a(), b()) })
    }

    /// Like [`join`](Self::join), but the calling thread does `io` if it can. That leaves all
    /// workers to `work` while `io` waits for a disk.
    pub(crate) fn beside<A: Send, B: Send>(
        self,
        work: impl FnOnce() -> A + Send,
        io: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let is_plain_thread = self.threads && rayon::current_thread_index().is_none();
        let loan = is_plain_thread.then(|| POOLS.borrow()).flatten();
        let Some(pool) = loan.as_ref().and_then(|loan| loan.pool.as_ref()) else {
            return self.join(work, io);
        };
        let mut worked = None;
        let done = pool.in_place_scope(|scope| {
            scope.spawn(|_| worked = Some(work()));
            io()
        });
        (worked.unwrap_or_else(|| unreachable!("a scope waits for its work")), done)
    }

    /// The results, in the order of the items.
    pub(crate) fn try_map<T: Send, U: Send, E: Send>(
        self,
        items: Vec<T>,
        work: impl Fn(T) -> Result<U, E> + Send + Sync,
    ) -> Result<Vec<U>, E> {
        self.run(|parallel| match parallel {
            true => items.into_par_iter().map(work).collect(),
            false => items.into_iter().map(work).collect(),
        })
    }

    /// For work so short that waking a thread takes a good part of it. The calling thread begins
    /// at once, and others join in as they wake up. `work` must use no threads itself.
    pub(crate) fn try_share<T: Send, E: Send>(
        self,
        items: Vec<T>,
        work: impl Fn(T) -> Result<(), E> + Send + Sync,
    ) -> Result<(), E> {
        if IS_WORKER.get() {
            return self.try_map(items, work).map(drop);
        }
        let helpers = if self.threads { items.len().min(cores()).saturating_sub(1) } else { 0 };
        let (queue, outcome) = (Mutex::new(items.into_iter()), Mutex::new(Ok(())));
        let drain = || {
            if let Err(error) = iter::from_fn(|| queue.lock().next()).try_for_each(&work) {
                *outcome.lock() = Err(error);
            }
        };
        with_helpers(helpers, &drain, drain);
        outcome.into_inner()
    }

    /// Like [`join`](Self::join), for work as short as that of [`try_share`](Self::try_share).
    pub(crate) fn aside<A: Send, B: Send>(
        self,
        work: impl FnOnce() -> A + Send,
        other: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let (other, done) = (Mutex::new(Some(other)), Mutex::new(None));
        let do_other = || {
            let taken = other.lock().take();
            taken.into_iter().for_each(|other| *done.lock() = Some(other()));
        };
        let worked = with_helpers(usize::from(self.threads && cores() > 1), &do_other, || {
            let worked = work();
            do_other();
            worked
        });
        (worked, done.into_inner().unwrap_or_else(|| unreachable!("one of the two has done it")))
    }

    /// Tells `work` whether it is in one of our pools, and so may use rayon.
    fn run<T: Send>(self, work: impl FnOnce(bool) -> T + Send) -> T {
        match self.threads {
            true if !IS_WORKER.get() => POOLS.run(work),
            threads => work(threads),
        }
    }
}

/// Calls `own`, while up to `helpers` other threads call `work`.
fn with_helpers<T>(helpers: usize, work: &(dyn Fn() + Sync), own: impl FnOnce() -> T) -> T {
    offer::while_offering(work, own, |offer| {
        // The pool goes back at once: nobody waits for a helper that is busy.
        let loan = (helpers > 0).then(|| HELPERS.borrow()).flatten();
        if let Some(pool) = loan.as_ref().and_then(|loan| loan.pool.as_ref()) {
            iter::repeat_n(offer, helpers).cloned().for_each(|it| pool.spawn(move || it.take_up()));
        }
    })
}

#[derive(Clone, Copy)]
enum Role {
    /// They work while the caller waits.
    Hashers,
    /// They work beside the caller. A spare one would take a core from them as it looks for work.
    Helpers,
}

struct Pools(Mutex<Stock>, Role);

struct Stock {
    idle: Vec<ThreadPool>,
    lent: usize,
    failed_at: Option<Instant>,
}

/// Goes back when dropped.
struct Loan<'a> {
    from: &'a Pools,
    pool: Option<ThreadPool>,
}

impl Pools {
    const fn new(role: Role) -> Self {
        Self(Mutex::new(Stock { idle: Vec::new(), lent: 0, failed_at: None }), role)
    }

    fn run<T: Send>(&self, work: impl FnOnce(bool) -> T + Send) -> T {
        let loan = self.borrow();
        let Some(pool) = loan.as_ref().and_then(|loan| loan.pool.as_ref()) else {
            return work(false);
        };
        if rayon::current_thread_index().is_none() {
            return pool.install(|| work(true));
        }
        // While a thread of the embedder's pool waits in `install`, rayon gives it that pool's
        // jobs, however long they take. So a plain thread waits in its place.
        let mut work = Some(work);
        let done = thread::scope(|scope| {
            let wait = || work.take().map(|work| pool.install(|| work(true)));
            let waiter = thread::Builder::new().spawn_scoped(scope, wait).ok()?;
            waiter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        match (done, work) {
            (Some(done), _) => done,
            (None, Some(work)) => work(false),
            (None, None) => unreachable!("the work is taken only to give a result"),
        }
    }

    fn borrow(&self) -> Option<Loan<'_>> {
        let mut stock = self.0.lock();
        let has_failed = stock.failed_at.is_some_and(|then| then.elapsed() < RETRY_AFTER);
        let idle = stock.idle.pop();
        if idle.is_none() && (stock.lent == MAX_POOLS || has_failed) {
            return None;
        }
        stock.lent += 1;
        drop(stock);
        Some(Loan { from: self, pool: idle.or_else(|| start_pool(self.1)) })
    }
}

fn start_pool(role: Role) -> Option<ThreadPool> {
    if simulation::refuses_threads() {
        return None;
    }
    let builder = match role {
        Role::Hashers => ThreadPoolBuilder::new().thread_name(|_| "memiavl-hash".into()),
        Role::Helpers => {
            ThreadPoolBuilder::new().thread_name(|_| "memiavl-help".into()).num_threads(cores() - 1)
        }
    };
    let pool = builder.start_handler(|_| IS_WORKER.set(true)).build();
    pool.inspect_err(|error| tracing::warn!(%error, "hashing on the calling thread only")).ok()
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut stock = self.from.0.lock();
        stock.lent -= 1;
        match self.pool.take() {
            Some(pool) => stock.idle.push(pool),
            None => stock.failed_at = Some(Instant::now()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caller_past_the_last_pool_works_alone_and_waits_for_nobody() {
        let pools = Pools::new(Role::Hashers);
        let mut loans: Vec<_> = (0..MAX_POOLS).map(|_| pools.borrow().unwrap()).collect();
        let place = |parallel| (parallel, IS_WORKER.get());
        assert_eq!(pools.run(place), (false, false));
        loans.pop();
        assert_eq!(pools.run(place), (true, true));
    }

    #[test]
    fn threads_that_did_not_start_are_asked_for_again_later() {
        let pools = Pools::new(Role::Hashers);
        pools.0.lock().failed_at = Instant::now().checked_add(Duration::from_secs(3600));
        assert!(!pools.run(|parallel| parallel));
        pools.0.lock().failed_at = Instant::now().checked_sub(RETRY_AFTER);
        assert!(pools.run(|parallel| parallel));
    }
}
