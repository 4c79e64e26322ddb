//! Work on a thread of its own, which can be asked to stop.

use std::{
    any::Any,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
};

use crate::{Error, Result, error::IoContext};

/// Tells running work to give up.
#[derive(Clone, Default)]
pub(crate) struct Stop(Arc<AtomicBool>);

impl Stop {
    pub(crate) fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Acquire) { Err(Error::Cancelled) } else { Ok(()) }
    }
}

/// Dropping a task stops it and waits for its thread, so no thread outlives its database.
pub(crate) struct Task<T> {
    stop: Stop,
    thread: Option<JoinHandle<Result<T>>>,
}

impl<T: Send + 'static> Task<T> {
    pub(crate) fn spawn(
        name: &str,
        work: impl FnOnce(&Stop) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let stop = Stop::default();
        let seen = stop.clone();
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || work(&seen));
        Ok(Self { stop, thread: Some(thread.context("start thread", Path::new(name))?) })
    }
}

impl<T> Task<T> {
    pub(crate) fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Ends the thread's `park`, or its next one.
    pub(crate) fn wake(&self) {
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    /// Waits for the result. A panic on the thread becomes an error.
    pub(crate) fn join(mut self) -> Result<T> {
        let thread = self.thread.take().ok_or(Error::Cancelled)?;
        thread.join().map_err(panicked)?
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.stop.0.store(true, Ordering::Release);
        self.wake();
        if let Some(thread) = self.thread.take() {
            // Whoever drops a task has no use for its result.
            let _ = thread.join();
        }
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
