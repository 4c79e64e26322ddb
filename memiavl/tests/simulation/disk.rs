//! A disk at which background work pauses before each change, and can be made to fail.

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex},
};

use memiavl::{
    faults::{Interception, Operation, intercept},
    simulation::pause_in_file_operation,
};

pub struct Disk {
    /// The task whose next change fails.
    failing: Arc<Mutex<Option<&'static str>>>,
    _hook: Interception,
}

impl Disk {
    pub fn at(dir: &Path) -> Self {
        let failing = Arc::<Mutex<Option<&'static str>>>::default();
        let seen = failing.clone();
        let _hook = intercept(dir, move |_, operation, change| {
            let task = pause_in_file_operation();
            match operation {
                _ if seen.lock().unwrap().take_if(|name| Some(*name) == task).is_some() => {
                    Err(io::Error::other("simulated failure"))
                }
                // Power cuts have tests of their own.
                Operation::Sync | Operation::SyncDir => Ok(()),
                _ => change(),
            }
        });
        Self { failing, _hook }
    }

    /// Fails the first change that `task` makes within `work`. Returns whether it made one.
    pub fn fail_during(&self, task: &'static str, work: impl FnOnce()) -> bool {
        *self.failing.lock().unwrap() = Some(task);
        work();
        self.failing.lock().unwrap().take().is_none()
    }
}
