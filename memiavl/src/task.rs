//! Work on a thread of its own, which can be asked to stop. All background work goes through here,
//! which is how a [simulation](crate::simulation) takes it over.

use std::{
    any::Any,
    cell::Cell,
    io,
    path::Path,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    Error, Result,
    error::IoContext,
    simulation::{self, Turn},
};

// With more, the thread that reads or writes the stream is what all others wait for.
const MAX_SHARING_THREADS: usize = 8;

thread_local! {
    static IS_TASK: Cell<bool> = const { Cell::new(false) };
}

/// Tells running work to give up.
pub(crate) struct Stop(Option<Arc<AtomicBool>>);

impl Stop {
    /// For work on the caller's thread.
    pub(crate) const NEVER: Self = Self(None);

    /// Call this between steps, holding no lock.
    pub(crate) fn check(&self) -> Result<()> {
        let Some(stopped) = &self.0 else { return Ok(()) };
        simulation::pause()?;
        if stopped.load(Ordering::Acquire) { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Waits until the task is woken or stopped, or the time has passed. It may return earlier.
    pub(crate) fn sleep(&self, time: Option<Duration>) -> Result<()> {
        match time {
            _ if simulation::pause()? => {}
            Some(time) => thread::park_timeout(time),
            None => thread::park(),
        }
        self.check()
    }
}

/// Dropping a task stops it and waits for its thread, so no task outlives its database.
pub(crate) struct Task<T> {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<T>>>,
    /// The result, if the work was done without a thread.
    done: Option<Result<T>>,
    turn: Option<Turn>,
}

impl<T: Send + 'static> Task<T> {
    pub(crate) fn spawn(
        name: &'static str,
        work: impl FnOnce(&Stop) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let (stop, turn) = (Arc::<AtomicBool>::default(), Turn::register(name));
        let (seen, own_turn) = (Stop(Some(stop.clone())), turn.clone());
        let run = move || {
            IS_TASK.set(true);
            match own_turn {
                Some(turn) => turn.take(|| work(&seen)),
                None => work(&seen),
            }
        };
        let thread = match simulation::refuses_threads() {
            true => Err(io::ErrorKind::WouldBlock.into()),
            false => thread::Builder::new().name(name.to_owned()).spawn(run),
        };
        if let (Err(_), Some(turn)) = (&thread, &turn) {
            turn.end();
        }
        let thread = Some(thread.context("start thread", Path::new(name))?);
        Ok(Self { stop, thread, done: None, turn })
    }

    /// Does the work before it returns if no thread can be started.
    pub(crate) fn spawn_or_run<F>(name: &'static str, work: F) -> Self
    where
        F: FnOnce(&Stop) -> Result<T> + Send + 'static,
    {
        // A thread that fails to start drops its closure.
        let work = Arc::new(Mutex::new(Some(work)));
        let run = move |stop: &Stop| {
            let work = work.lock().take();
            work.ok_or(Error::Cancelled)?(stop)
        };
        Self::spawn(name, run.clone()).unwrap_or_else(|error| {
            tracing::warn!(%error, "doing background work on the calling thread");
            simulation::note("background work without a thread");
            Self { stop: Arc::default(), thread: None, done: Some(run(&Stop::NEVER)), turn: None }
        })
    }
}

impl<T> Task<T> {
    pub(crate) fn is_finished(&self) -> bool {
        match &self.turn {
            Some(turn) => turn.has_ended(),
            None => self.thread.as_ref().is_none_or(JoinHandle::is_finished),
        }
    }

    /// Ends the task's [sleep](Stop::sleep), or its next one.
    pub(crate) fn wake(&self) {
        if let Some(thread) = &self.thread {
            thread.thread().unpark();
        }
    }

    /// Waits for the result. A panic on the thread becomes an error.
    pub(crate) fn join(mut self) -> Result<T> {
        self.wait()
    }

    fn wait(&mut self) -> Result<T> {
        if let Some(turn) = &self.turn {
            turn.run_to_end();
        }
        match self.thread.take() {
            Some(thread) => thread.join().map_err(panicked)?,
            None => self.done.take().ok_or(Error::Cancelled)?,
        }
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.wake();
        // Whoever drops a task has no use for its result.
        let _ = self.wait();
    }
}

/// Whether this is the thread of a [`Task`].
pub(crate) fn is_in_background() -> bool {
    IS_TASK.get()
}

/// How many threads a piece of work may use.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| {
        // One setting limits these threads and the pools.
        let set = std::env::var("RAYON_NUM_THREADS").ok().and_then(|count| count.parse().ok());
        let cores = set.or_else(|| thread::available_parallelism().ok());
        cores.map_or(1, |cores| cores.get().min(MAX_SHARING_THREADS))
    });
    *CORES
}

/// Runs `own` on the calling thread while others work through `items`, and then joins in.
///
/// So a caller's reader or writer never leaves its thread. Without `threads`, or if none can be
/// started, the calling thread does it all.
pub(crate) fn share_out<T: Send, R>(
    threads: bool,
    items: &mut [T],
    work: impl Fn(&mut T) + Sync,
    own: impl FnOnce() -> R,
) -> R {
    let others = if threads && !simulation::refuses_threads() { cores() - 1 } else { 0 };
    drain_queue(others.min(items.len()), &Mutex::new(items.iter_mut()), work, own)
}

/// For work that waits more than it computes: up to `threads` items at once, one of them on the
/// calling thread. The results are in the order of `items`. No item is begun after one has failed.
pub(crate) fn try_map_on<T: Send, R: Send>(
    threads: usize,
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items = Vec::from_iter(items);
    let mut results = Vec::from_iter(items.iter().map(|_| None));
    let others = threads.min(items.len()).saturating_sub(1);
    let queue = Mutex::new(items.into_iter().zip(&mut results));
    let work = |(item, result): (T, &mut Option<_>)| {
        if result.insert(unwinding_as_error(|| work(item))).is_err() {
            queue.lock().by_ref().for_each(drop);
        }
    };
    drain_queue(others, &queue, work, || ());
    drop(queue);
    results.into_iter().flatten().collect()
}

fn drain_queue<T, R>(
    others: usize,
    queue: &Mutex<impl Iterator<Item = T> + Send>,
    work: impl Fn(T) + Sync,
    own: impl FnOnce() -> R,
) -> R {
    let drain = || std::iter::from_fn(|| queue.lock().next()).for_each(&work);
    thread::scope(|scope| {
        let start =
            || thread::Builder::new().name("memiavl-share".into()).spawn_scoped(scope, drain);
        (0..others).map_while(|_| start().ok()).for_each(drop);
        let done = own();
        drain();
        done
    })
}

/// Lets commits and queries go before the calling thread, for the rest of its life.
pub(crate) fn lower_priority() {
    // Only Linux applies this to the thread alone.
    #[cfg(target_os = "linux")]
    if !simulation::is_running() {
        let _ = rustix::process::nice(10);
    }
}

/// For a long loop beside the commits. In spite of a task's low priority, a thread that a commit
/// wakes may have to wait milliseconds for its core.
pub(crate) fn give_way() {
    if is_in_background() {
        thread::yield_now();
    }
}

/// For work whose failure others must learn of, even if it is a bug's.
pub(crate) fn unwinding_as_error<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).map_err(panicked)?
}

pub(crate) fn panicked(payload: Box<dyn Any + Send>) -> Error {
    let text = payload.downcast_ref::<&str>().copied();
    let text = text.or(payload.downcast_ref::<String>().map(String::as_str));
    Error::Poisoned { cause: format!("background work panicked: {}", text.unwrap_or("no message")) }
}
