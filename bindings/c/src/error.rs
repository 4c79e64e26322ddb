//! Errors as values, and the guard that keeps panics on this side.

use std::{
    any::Any,
    ffi::{CString, c_char},
    mem::MaybeUninit,
    panic::{AssertUnwindSafe, catch_unwind},
    ptr,
    sync::{Mutex, MutexGuard},
};

use memiavl::Error;

/// What kind of error it is. Later releases may add kinds.
#[repr(C)]
#[derive(Clone, Copy)]
pub enum MemiavlCode {
    /// None of the others; read the message.
    Other = 1,
    /// An argument or setting is wrong, or the call is not allowed now. Nothing has changed.
    Invalid = 2,
    /// The operating system or a callback failed.
    Io = 3,
    /// Stored bytes or a state-sync stream are damaged.
    Corrupt = 4,
    /// The directory holds no database.
    NotFound = 5,
    /// Another writer has the database open.
    Locked = 6,
    /// No store has this name.
    UnknownStore = 7,
    /// The version is pruned or not yet committed.
    VersionUnavailable = 8,
    /// What the fork was taken from has changed since.
    StaleFork = 9,
    /// ICS-23 cannot speak of an empty store, key or value, nor of a key next to one.
    Unprovable = 10,
    /// The state has another app hash than the expected one.
    AppHashMismatch = 11,
    /// A bug in the library. Free the handle that the call was on.
    Panic = 12,
    /// A later release wrote the file.
    NewerFormat = 13,
    /// An earlier error stops further writes. Reopen the database.
    Poisoned = 14,
}

/// Why a call failed.
pub struct MemiavlError {
    code: MemiavlCode,
    message: CString,
}

pub(crate) type Result<T = ()> = std::result::Result<T, MemiavlError>;
pub(crate) type Out<'a, T> = &'a mut MaybeUninit<T>;

impl MemiavlError {
    #[cold]
    fn new(code: MemiavlCode, message: &str) -> Self {
        Self { code, message: CString::new(message.replace('\0', "\\0")).unwrap_or_default() }
    }

    pub(crate) fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(MemiavlCode::Invalid, message.as_ref())
    }

    fn of_panic(payload: Box<dyn Any + Send>) -> Self {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Self::new(MemiavlCode::Panic, &format!("memiavl panicked, which is a bug: {text}"))
    }
}

impl From<Error> for MemiavlError {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::ReadOnly
            | Error::InvalidOptions { .. }
            | Error::InvalidStoreName { .. }
            | Error::StoreExists { .. }
            | Error::UpgradeAfterEdit
            | Error::NestedFork
            | Error::NotEmpty { .. }
            | Error::Limit { .. } => MemiavlCode::Invalid,
            Error::Io { .. } | Error::StreamOutput { .. } => MemiavlCode::Io,
            Error::Corrupt { .. }
            | Error::MissingBase { .. }
            | Error::WrongBase { .. }
            | Error::InvalidNodes { .. }
            | Error::InvalidStream { .. } => MemiavlCode::Corrupt,
            Error::NotFound { .. } => MemiavlCode::NotFound,
            Error::Locked { .. } => MemiavlCode::Locked,
            Error::UnknownStore { .. } => MemiavlCode::UnknownStore,
            Error::VersionUnavailable { .. } => MemiavlCode::VersionUnavailable,
            Error::StaleFork => MemiavlCode::StaleFork,
            Error::Unprovable { .. } => MemiavlCode::Unprovable,
            Error::AppHashMismatch { .. } => MemiavlCode::AppHashMismatch,
            Error::NewerFormat { .. } => MemiavlCode::NewerFormat,
            Error::Poisoned { .. } => MemiavlCode::Poisoned,
            _ => MemiavlCode::Other,
        };
        Self::new(code, &error.to_string())
    }
}

/// The body of every function that can fail.
#[inline]
pub(crate) fn guard(call: impl FnOnce() -> Result) -> *mut MemiavlError {
    match catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|p| Err(MemiavlError::of_panic(p))) {
        Ok(()) => ptr::null_mut(),
        Err(error) => give(error),
    }
}

#[inline]
pub(crate) fn required<T>(pointer: Option<T>) -> Result<T> {
    pointer.ok_or_else(|| MemiavlError::invalid("a handle or an out pointer is NULL"))
}

/// `out` is checked before the work, so that no result is made and then lost.
#[inline]
pub(crate) fn answer<T>(
    out: Option<Out<'_, T>>,
    call: impl FnOnce() -> Result<T>,
) -> *mut MemiavlError {
    guard(|| {
        required(out)?.write(call()?);
        Ok(())
    })
}

pub(crate) fn give<T>(handle: T) -> *mut T {
    Box::into_raw(Box::new(handle))
}

pub(crate) fn free<T>(handle: Option<Box<T>>) {
    // Nobody could act on a panic while freeing, and the panic hook has reported it.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(handle)));
}

/// A panic may have left the value half changed, so these are the standard, poisoning locks.
pub(crate) fn lock<T>(value: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    value.lock().map_err(poisoned)
}

pub(crate) fn unwrap_lock<T>(value: Mutex<T>) -> Result<T> {
    value.into_inner().map_err(poisoned)
}

fn poisoned<T>(_: T) -> MemiavlError {
    MemiavlError::new(MemiavlCode::Panic, "an earlier call on this handle panicked; free it")
}

/// The kind of an error; 0 for NULL.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_error_code(error: Option<&MemiavlError>) -> u32 {
    error.map_or(0, |error| error.code as u32)
}

/// What went wrong, in UTF-8 with a terminating zero. Valid until the error is freed.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_error_message(error: Option<&MemiavlError>) -> *const c_char {
    error.map_or(c"no error".as_ptr(), |error| error.message.as_ptr())
}

/// Frees an error.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_error_free(error: Option<Box<MemiavlError>>) {
    free(error);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure_of(call: impl FnOnce() -> Result) -> (u32, String) {
        let error = guard(call);
        assert!(!error.is_null());
        // SAFETY: `guard` has just boxed it.
        let error = unsafe { Box::from_raw(error) };
        (error.code as u32, error.message.into_string().unwrap())
    }

    #[test]
    fn panic_becomes_an_error_and_stops_its_handle() {
        let handle = Mutex::new(7);
        let (code, message) = failure_of(|| {
            let held = lock(&handle)?;
            panic!("at {held}\0")
        });
        assert_eq!(code, MemiavlCode::Panic as u32);
        assert!(message.ends_with("at 7\\0"), "{message}");
        assert_eq!(failure_of(|| lock(&handle).map(drop)).0, MemiavlCode::Panic as u32);
    }
}
