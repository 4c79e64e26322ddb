//! The plain values that cross the boundary.

use std::{alloc::Layout, ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, ptr, slice};

use crate::error::{MemiavlError, Result};

/// Borrowed bytes. In an argument `data` may be NULL if `len` is 0. In a result NULL means
/// "absent", and empty bytes have an address.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct MemiavlBytes {
    pub data: *const u8,
    pub len: usize,
}

/// Bytes that the caller frees with `memiavl_buffer_free`. `data` is NULL if there are none.
#[repr(C)]
pub struct MemiavlBuffer {
    pub data: *mut u8,
    pub len: usize,
}

/// A SHA-256 hash.
#[repr(C)]
pub struct MemiavlHash {
    pub bytes: [u8; 32],
}

/// A version and the hash of all stores at it.
#[repr(C)]
pub struct MemiavlCommit {
    pub version: u32,
    pub app_hash: MemiavlHash,
}

/// Only C makes the `MemiavlBytes` that are read here, and it promises that they are valid for
/// the call. The results borrow from the argument, and so cannot outlive the call.
impl MemiavlBytes {
    #[inline]
    pub(crate) fn read(&self) -> Result<&[u8]> {
        // SAFETY: see above.
        unsafe { array(self.data, self.len) }
    }

    #[inline]
    pub(crate) fn text(&self) -> Result<&str> {
        text(self.read()?)
    }

    pub(crate) fn path(&self) -> Result<&Path> {
        match self.read()? {
            [] => Err(MemiavlError::invalid("the path is empty")),
            bytes => Ok(Path::new(OsStr::from_bytes(bytes))),
        }
    }

    #[inline]
    pub(crate) fn lend(bytes: Option<&[u8]>) -> Self {
        // Rust's empty slices point at address 1, which Go's runtime takes for corruption.
        static SOMEWHERE: u8 = 0;
        match bytes {
            None => Self { data: ptr::null(), len: 0 },
            Some([]) => Self { data: &SOMEWHERE, len: 0 },
            Some(bytes) => Self { data: bytes.as_ptr(), len: bytes.len() },
        }
    }
}

#[inline]
pub(crate) fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes)
        .map_err(|_| MemiavlError::invalid(format!("\"{}\" is not UTF-8", bytes.escape_ascii())))
}

/// Unless it is null, `first` must be valid for `len` items throughout `'a`.
#[inline]
pub(crate) unsafe fn array<'a, T>(first: *const T, len: usize) -> Result<&'a [T]> {
    match (first.is_null(), len) {
        (_, 0) => Ok(&[]),
        (true, _) => Err(MemiavlError::invalid(format!("a NULL pointer has length {len}"))),
        // Such as a negative length, which C converts without a word.
        _ if Layout::array::<T>(len).is_err() => {
            Err(MemiavlError::invalid(format!("no array can have length {len}")))
        }
        // SAFETY: the caller's promise.
        (false, _) => Ok(unsafe { slice::from_raw_parts(first, len) }),
    }
}

impl MemiavlBuffer {
    pub(crate) fn new(bytes: impl Into<Vec<u8>>) -> Self {
        match bytes.into().into_boxed_slice() {
            bytes if bytes.is_empty() => Self { data: ptr::null_mut(), len: 0 },
            bytes => Self { len: bytes.len(), data: Box::into_raw(bytes).cast() },
        }
    }

    pub(crate) fn of_lines(lines: impl IntoIterator<Item = impl ToString>) -> Self {
        let line = |line: String| line.replace('\n', " ") + "\n";
        Self::new(lines.into_iter().map(|text| line(text.to_string())).collect::<String>())
    }
}

impl From<memiavl::Hash> for MemiavlHash {
    fn from(hash: memiavl::Hash) -> Self {
        Self { bytes: *hash.as_bytes() }
    }
}

/// Frees a buffer, which must be as the library gave it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn memiavl_buffer_free(buffer: MemiavlBuffer) {
    if !buffer.data.is_null() {
        // SAFETY: these are the parts of the box in `MemiavlBuffer::new`.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(buffer.data, buffer.len)) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn length_that_no_array_can_have_is_refused() {
        let first = &7_u32;
        for len in [isize::MAX.cast_unsigned() / 4 + 1, usize::MAX] {
            // SAFETY: it is refused before the pointer is used.
            assert!(unsafe { array(first, len) }.is_err(), "{len}");
        }
        // SAFETY: it points at one item.
        assert_eq!(unsafe { array(first, 1) }.ok(), Some(&[7][..]));
    }
}
