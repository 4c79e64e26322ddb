//! Lets a test watch and fail the changes that are made below a directory.

use std::{io, path::Path};

/// A change that is about to be made.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
#[cfg_attr(not(feature = "fault-injection"), allow(dead_code))]
pub enum Operation<'a> {
    /// Creates a new, empty file.
    Create,
    CreateDir,
    Append(&'a [u8]),
    /// Replaces the bytes at an offset, which have been appended since the last sync that counts.
    Overwrite(u64, &'a [u8]),
    Truncate(u64),
    /// Writes the file's bytes over themselves.
    Rewrite,
    Sync,
    SyncDir,
    RenameFrom(&'a Path),
    ExchangeWith(&'a Path),
    HardLinkTo(&'a Path),
    SymlinkTo(&'a Path),
    /// Removes a file, a link or an empty directory.
    Remove,
}

#[cfg(not(feature = "fault-injection"))]
pub(super) fn perform(
    _: &Path,
    _: Operation<'_>,
    change: &mut dyn FnMut() -> io::Result<()>,
) -> io::Result<()> {
    change()
}

#[cfg(feature = "fault-injection")]
pub(super) use hooks::perform;
#[cfg(feature = "fault-injection")]
pub use hooks::{Change, Interception, caller, intercept};

#[cfg(feature = "fault-injection")]
mod hooks {
    use std::{cell::Cell, panic::Location, path::PathBuf, sync::Arc};

    use parking_lot::RwLock;

    use super::*;

    /// Makes the real change.
    pub type Change<'a> = &'a mut dyn FnMut() -> io::Result<()>;
    type Hook = Arc<dyn Fn(&Path, Operation<'_>, Change<'_>) -> io::Result<()> + Send + Sync>;

    static HOOKS: RwLock<Vec<(PathBuf, Hook)>> = RwLock::new(Vec::new());

    thread_local! {
        static CALLER: Cell<&'static Location<'static>> = const { Cell::new(Location::caller()) };
    }

    /// Within a hook, the line that asked for the sync.
    pub fn caller() -> &'static Location<'static> {
        CALLER.get()
    }

    /// Removes its hook when dropped.
    #[must_use]
    pub struct Interception(Hook);

    /// Calls `hook` in place of each change at or below `root`.
    pub fn intercept(
        root: &Path,
        hook: impl Fn(&Path, Operation<'_>, Change<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> Interception {
        let hook: Hook = Arc::new(hook);
        HOOKS.write().push((root.to_owned(), hook.clone()));
        Interception(hook)
    }

    impl Drop for Interception {
        fn drop(&mut self) {
            HOOKS.write().retain(|(_, hook)| !Arc::ptr_eq(hook, &self.0));
        }
    }

    #[track_caller]
    pub(in crate::disk) fn perform(
        path: &Path,
        operation: Operation<'_>,
        change: Change<'_>,
    ) -> io::Result<()> {
        CALLER.set(Location::caller());
        let hook = HOOKS.read().iter().rfind(|(root, _)| path.starts_with(root)).cloned();
        match hook {
            Some((_, hook)) => hook(path, operation, change),
            None => change(),
        }
    }
}
