//! Offers borrowed work to other threads, and takes it back from those that have not begun.
//!
//! A scope would wait for each of them to wake up, which on a busy machine takes milliseconds.
#![allow(unsafe_code)]

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock};

/// The caller sleeps only for a helper that needs longer than this. Waking it takes about as long.
const BUSY_WAIT: Duration = Duration::from_micros(100);

pub(super) struct Offer {
    /// A helper keeps this locked while it works.
    work: RwLock<Option<&'static (dyn Fn() + Sync)>>,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

/// Takes the work back when it is dropped.
struct Open<'a>(&'a Offer);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        let started = Instant::now();
        while self.0.work.is_locked() && started.elapsed() < BUSY_WAIT {
            // The helper may be waiting for this very core.
            std::thread::yield_now();
        }
        *self.0.work.write() = None;
    }
}

impl Offer {
    /// Does the work, unless it has been taken back.
    pub(super) fn take_up(&self) {
        if let Some(work) = &*self.work.read()
            && let Err(panic) = catch_unwind(AssertUnwindSafe(work))
        {
            *self.panic.lock() = Some(panic);
        }
    }
}

/// Other threads may begin `work` until `own` has ended. `announce` tells them so.
pub(super) fn while_offering<T>(
    work: &(dyn Fn() + Sync),
    own: impl FnOnce() -> T,
    announce: impl FnOnce(&Arc<Offer>),
) -> T {
    // SAFETY: only the lifetime changes. The reference is used only under the offer's lock, and
    // `open` removes it from there before this function returns or unwinds.
    let lent =
        unsafe { std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(work) };
    let offer = Arc::new(Offer { work: Some(lent).into(), panic: None.into() });
    let open = Open(&offer);
    announce(&offer);
    let done = own();
    drop(open);
    let panic = offer.panic.lock().take();
    panic.map_or(done, |panic| resume_unwind(panic))
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Barrier,
            atomic::{AtomicBool, Ordering::SeqCst},
        },
        thread,
    };

    use super::*;

    #[test]
    fn helper_that_comes_late_is_not_awaited_and_does_nothing() {
        let (was_called, mut kept) = (AtomicBool::new(false), None);
        while_offering(&|| was_called.store(true, SeqCst), || (), |it| kept = Some(it.clone()));
        kept.unwrap().take_up();
        assert!(!was_called.load(SeqCst));
    }

    #[test]
    fn helper_that_has_begun_is_awaited_whoever_panics() {
        for (helper_panics, caller_panics) in [(false, false), (true, false), (false, true)] {
            let (both, has_ended) = (Barrier::new(2), AtomicBool::new(false));
            let work = || {
                both.wait();
                thread::sleep(200 * BUSY_WAIT);
                has_ended.store(true, SeqCst);
                assert!(!helper_panics);
            };
            let own = || {
                both.wait();
                assert!(!caller_panics);
            };
            let announce = |offer: &Arc<Offer>| {
                let offer = offer.clone();
                thread::spawn(move || offer.take_up());
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| while_offering(&work, own, announce)));
            assert_eq!(outcome.is_err(), helper_panics || caller_panics);
            assert!(has_ended.load(SeqCst));
        }
    }
}
