//! Work that takes a core only while nothing else wants it.
//!
//! A low priority is not enough beside commits. Linux still counts such a core as busy, and makes
//! each thread that a commit wakes wait for its turn there.
#![allow(unsafe_code)]

use std::{
    cell::{Cell, OnceCell},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    Error, Result,
    error::BoxResult,
    simulation,
    task::{lower_priority, panicked, unwinding_as_error},
};

const NAME: &str = "memiavl-replay";

thread_local! {
    /// It has no destructor, so those of other locals can still ask.
    static IS_IDLE: Cell<bool> = const { Cell::new(false) };
    static IS_CANCELLED: OnceCell<Arc<AtomicBool>> = const { OnceCell::new() };
}

/// Whether this thread may stand still for any time. It must then take no lock that a commit needs.
#[inline]
pub(crate) fn is_idle() -> bool {
    IS_IDLE.get()
}

/// Long loops call this every few microseconds, since a busy machine gives them little more.
#[inline]
pub(crate) fn check_cancelled() -> BoxResult<()> {
    match is_idle() && IS_CANCELLED.with(|flag| flag.get().is_some_and(|it| it.load(Relaxed))) {
        true => Err(Box::new(Error::Cancelled)),
        false => Ok(()),
    }
}

#[derive(Default)]
pub(crate) struct SpareTime(Mutex<Unjoined>);

/// No caller waits for an idle thread to end, since that may take long.
#[derive(Default)]
struct Unjoined {
    /// Each with whether it was overdue. While such a one runs, there is no time to spare.
    threads: Vec<(JoinHandle<()>, bool)>,
    is_closed: bool,
}

impl SpareTime {
    /// On a machine that is always busy the work would hardly advance, and no thread may raise its
    /// priority again. So after `patience` it is cancelled and begun anew, at a low priority.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        if simulation::is_running() {
            return work();
        }
        let work = Arc::new(work);
        if cfg!(target_os = "linux") && self.has_time() {
            let work = work.clone();
            if let Some(result) = self.run_idle(patience, move || work()) {
                return result;
            }
        }
        thread::scope(|scope| {
            let thread = thread::Builder::new().name(NAME.into()).spawn_scoped(scope, || {
                lower_priority();
                work()
            });
            thread.map_or_else(|_| work(), |thread| thread.join().map_err(panicked)?)
        })
    }

    /// Waits for the threads that have been left to end. Later work leaves none behind.
    pub(crate) fn close(&self) {
        let closed = Unjoined { threads: Vec::new(), is_closed: true };
        let Unjoined { threads, .. } = std::mem::replace(&mut *self.0.lock(), closed);
        threads.into_iter().for_each(|(thread, _)| drop(thread.join()));
    }

    fn has_time(&self) -> bool {
        let Unjoined { threads, is_closed } = &mut *self.0.lock();
        threads.retain(|(thread, _)| !thread.is_finished());
        !*is_closed && !threads.iter().any(|&(_, is_overdue)| is_overdue)
    }

    /// `None` if the work has not ended in time, or there is no thread for it.
    fn run_idle<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Option<Result<T>> {
        let ((sender, receiver), is_cancelled) = (mpsc::channel(), Arc::<AtomicBool>::default());
        let flag = is_cancelled.clone();
        let idle = move || {
            IS_IDLE.set(true);
            IS_CANCELLED.with(|own| drop(own.set(flag)));
            become_idle();
            // This drops the work first, so that the thread holds no file when the caller goes on.
            let _ = sender.send(unwinding_as_error(work));
        };
        let thread = thread::Builder::new().name(NAME.into()).spawn(idle).ok()?;
        let result = receiver.recv_timeout(patience).ok();
        is_cancelled.store(true, Relaxed);
        let mut unjoined = self.0.lock();
        if unjoined.is_closed {
            drop(unjoined);
            drop(thread.join());
        } else {
            unjoined.threads.push((thread, result.is_none()));
        }
        result
    }
}

fn become_idle() {
    #[cfg(all(target_os = "linux", not(miri)))]
    // SAFETY: zeros are a valid `sched_param`, and the call changes only how this thread is scheduled.
    if unsafe {
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_IDLE, &std::mem::zeroed())
    } != 0
    {
        lower_priority();
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::sync::Barrier;

    use super::*;

    fn is_in_idle_class() -> bool {
        // SAFETY: it only asks.
        unsafe { libc::sched_getscheduler(0) == libc::SCHED_IDLE }
    }

    #[test]
    fn work_that_gets_no_time_is_done_at_a_low_priority_until_there_is_time_again() {
        let (spare, forever) = (SpareTime::default(), Duration::from_secs(600));
        assert!(spare.run(forever, || Ok(is_idle() && is_in_idle_class())).unwrap());
        assert!(!is_idle() && !is_in_idle_class());

        let starved = Arc::new(Barrier::new(2));
        let own = starved.clone();
        let rescued = spare.run(Duration::ZERO, move || Ok(is_idle().then(|| own.wait())));
        assert!(rescued.unwrap().is_none());
        assert!(!spare.run(forever, || Ok(is_idle())).unwrap());

        starved.wait();
        while !spare.run(forever, || Ok(is_idle())).unwrap() {}
    }

    #[test]
    fn overdue_work_is_cancelled_and_has_ended_when_close_returns() {
        let (spare, files) = (SpareTime::default(), Arc::new(()));
        let held = files.clone();
        let endless_when_idle = move || {
            while is_idle() && Arc::strong_count(&held) > 0 {
                check_cancelled()?;
            }
            Ok(())
        };
        spare.run(Duration::ZERO, endless_when_idle).unwrap();
        spare.close();
        assert_eq!(Arc::strong_count(&files), 1);
        assert!(!spare.run(Duration::from_secs(600), || Ok(is_idle())).unwrap());
    }
}
