//! The seam through which a test takes over the background work and shrinks the thresholds.
//! Without the feature `fault-injection` all of it compiles to nothing.

#[cfg(feature = "fault-injection")]
mod active;
#[cfg(not(feature = "fault-injection"))]
mod inert;

#[cfg(feature = "fault-injection")]
pub use active::{BackgroundTask, Simulation, pause_in_file_operation};
#[cfg(feature = "fault-injection")]
pub(crate) use active::{Turn, is_running, lock, note, pause, refuses_threads, shrinks, violate};
#[cfg(not(feature = "fault-injection"))]
pub(crate) use inert::{Turn, is_running, lock, note, pause, refuses_threads, shrinks, violate};

/// A number that decides how work is done, and never its result.
#[derive(Clone, Copy)]
pub(crate) struct Threshold<T> {
    normal: T,
    /// So small that a simulation with tiny blocks reaches it all the time.
    shrunk: T,
    /// Lets a simulation shrink some thresholds and not others.
    name: &'static str,
}

impl<T: Copy> Threshold<T> {
    pub(crate) const fn new(name: &'static str, normal: T, shrunk: T) -> Self {
        Self { normal, shrunk, name }
    }

    #[inline(always)]
    pub(crate) fn get(self) -> T {
        if shrinks(self.name) { self.shrunk } else { self.normal }
    }
}
