//! The seam where no test can take over.

use parking_lot::{Mutex, MutexGuard};

use crate::Result;

#[derive(Clone)]
pub(crate) enum Turn {}

impl Turn {
    pub(crate) fn register(_: &'static str) -> Option<Self> {
        None
    }

    pub(crate) fn take<T>(&self, _: impl FnOnce() -> Result<T>) -> Result<T> {
        match *self {}
    }

    pub(crate) fn end(&self) {}

    pub(crate) fn has_ended(&self) -> bool {
        match *self {}
    }

    pub(crate) fn run_to_end(&self) {}
}

#[inline(always)]
pub(crate) fn shrinks(_: &str) -> bool {
    false
}

#[inline(always)]
pub(crate) fn note(_: &'static str) {}

pub(crate) fn violate(_: &'static str) {}

#[inline(always)]
pub(crate) fn is_running() -> bool {
    false
}

pub(crate) fn refuses_threads() -> bool {
    false
}

#[inline(always)]
pub(crate) fn pause() -> Result<bool> {
    Ok(false)
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock()
}
