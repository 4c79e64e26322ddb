//! State-sync streams, through the caller's callbacks.

use std::{
    ffi::c_void,
    io::{self, Read, Write},
    mem::MaybeUninit,
};

use memiavl::state_sync::{Exporter, Source, import};

use crate::{
    bytes::{MemiavlBytes, MemiavlCommit, MemiavlHash},
    db::options,
    error::{MemiavlError, Result, answer, guard, required},
    view::MemiavlView,
};

/// Takes all of `bytes`, or returns false. Runs on the calling thread, and must not unwind.
pub type MemiavlWrite = Option<extern "C" fn(context: *mut c_void, bytes: MemiavlBytes) -> bool>;

/// Fills up to `capacity` bytes and returns how many: 0 at the end, -1 on failure.
/// Runs on the calling thread, and must not unwind.
pub type MemiavlRead =
    Option<extern "C" fn(context: *mut c_void, buffer: *mut u8, capacity: usize) -> isize>;

struct Callback<F>(F);

impl<F: FnMut(&[u8]) -> bool> Write for Callback<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.0)(bytes).then_some(bytes.len()).ok_or_else(callback_failed)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<F: FnMut(&mut [u8]) -> isize> Read for Callback<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let filled = usize::try_from((self.0)(buffer)).ok();
        filled.filter(|&len| len <= buffer.len()).ok_or_else(callback_failed)
    }
}

pub(crate) fn reader(read: MemiavlRead, context: *mut c_void) -> Result<impl Read> {
    let read = required(read)?;
    Ok(Callback(move |buffer: &mut [u8]| read(context, buffer.as_mut_ptr(), buffer.len())))
}

fn callback_failed() -> io::Error {
    io::Error::other("the callback failed")
}

/// Writes a view as a Cosmos SDK state-sync snapshot of format 3: its chunks, end to end.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_export(
    view: Option<&MemiavlView>,
    write: MemiavlWrite,
    context: *mut c_void,
) -> *mut MemiavlError {
    guard(|| {
        let write = required(write)?;
        let out = Callback(|bytes: &[u8]| write(context, MemiavlBytes::lend(Some(bytes))));
        let MemiavlView { view, options } = required(view)?;
        Ok(Exporter::with_options(view.clone(), out, options).finish().map(drop)?)
    })
}

/// Builds a verified database at `version` from such a stream, which is not trusted. `dir` must
/// be missing or empty, and stays so on failure. `expected_app_hash` may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_import(
    dir: MemiavlBytes,
    config: MemiavlBytes,
    version: u32,
    expected_app_hash: Option<&MemiavlHash>,
    read: MemiavlRead,
    context: *mut c_void,
    out: Option<&mut MaybeUninit<MemiavlCommit>>,
) -> *mut MemiavlError {
    answer(out, || {
        let expected = expected_app_hash.map(|hash| hash.bytes.into());
        let source = Source::from_stream(reader(read, context)?, version);
        let report = import(source, dir.path()?, expected, options(&config)?)?;
        Ok(MemiavlCommit { version: report.version, app_hash: report.app_hash.into() })
    })
}
