//! Work that takes a core only while nothing else wants it.
//!
//! A low priority is not enough beside commits. Linux still counts such a core as busy, and makes
//! each thread that a commit wakes wait for its turn there.
#![allow(unsafe_code)]

use std::{
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    Result, simulation,
    task::{lower_priority, panicked, unwinding_as_error},
};

const NAME: &str = "memiavl-replay";

#[derive(Default)]
pub(crate) struct SpareTime {
    /// A thread that was not waited for. While it runs, there is no time to spare.
    overdue: Mutex<Option<JoinHandle<()>>>,
}

impl SpareTime {
    /// On a machine that is always busy the work would hardly advance, and no thread may raise its
    /// priority again. So after `patience` it is begun anew, at a low priority, and must give the same result.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl Fn() -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        if simulation::is_running() {
            return work();
        }
        let work = Arc::new(work);
        let is_busy = self.overdue.lock().as_ref().is_some_and(|thread| !thread.is_finished());
        if cfg!(target_os = "linux") && !is_busy {
            let ((sender, receiver), work) = (mpsc::channel(), work.clone());
            let thread = thread::Builder::new().name(NAME.into()).spawn(move || {
                become_idle();
                // This drops the work first, so that the thread holds no file when the caller goes on.
                let _ = sender.send(unwinding_as_error(move || work()));
            });
            match receiver.recv_timeout(patience) {
                Ok(result) => return result,
                Err(_) => *self.overdue.lock() = thread.ok(),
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

    fn is_idle() -> bool {
        // SAFETY: it only asks.
        unsafe { libc::sched_getscheduler(0) == libc::SCHED_IDLE }
    }

    #[test]
    fn work_that_gets_no_time_is_done_at_a_low_priority_until_there_is_time_again() {
        let (spare, forever) = (SpareTime::default(), Duration::from_secs(600));
        assert!(spare.run(forever, || Ok(is_idle())).unwrap() && !is_idle());

        let starved = Arc::new(Barrier::new(2));
        let own = starved.clone();
        let rescued = spare.run(Duration::ZERO, move || Ok(is_idle().then(|| own.wait())));
        assert!(rescued.unwrap().is_none());
        assert!(!spare.run(forever, || Ok(is_idle())).unwrap());

        starved.wait();
        while !spare.run(forever, || Ok(is_idle())).unwrap() {}
    }
}
