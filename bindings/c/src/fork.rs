use std::{mem::MaybeUninit, sync::Mutex};

use memiavl::{Fork, MAX_KEY_LEN, MAX_VALUE_LEN};

use crate::{
    bytes::{MemiavlBytes, MemiavlHash, array, text},
    error::{MemiavlError, Result, answer, free, give, guard, lock, required, unwrap_lock},
    scan::{MemiavlPair, MemiavlRange},
    time::MemiavlTime,
    view::MemiavlView,
};

/// A writable copy of one version: the next block, or a transaction within it.
pub struct MemiavlFork(pub(crate) Mutex<Fork>);

/// One write. Its bytes follow those of the write before it: store name, key, value.
#[repr(C)]
pub struct MemiavlChange {
    /// 0 for the store of the write before.
    pub store_len: u32,
    pub key_len: u32,
    /// Must be 0 for a removal.
    pub value_len: u32,
    /// Removes the key, if it is present, instead of setting it.
    pub remove: bool,
}

fn wrap(fork: Fork) -> *mut MemiavlFork {
    give(MemiavlFork(Mutex::new(fork)))
}

/// Hands `visit` the store, key and value of each change, and whether the store is named anew.
fn each_change(
    changes: &[MemiavlChange],
    mut data: &[u8],
    mut visit: impl FnMut(&str, bool, &[u8], Option<&[u8]>) -> Result,
) -> Result {
    let mut store = "";
    for (index, change) in changes.iter().enumerate() {
        let refuse = |why: &str| MemiavlError::invalid(format!("change {index} {why}"));
        let mut take = |len: u32| {
            data.split_off(..len as usize).ok_or_else(|| refuse("reaches past the end of the data"))
        };
        let (name, key) = (take(change.store_len)?, take(change.key_len)?);
        let value = take(change.value_len)?;
        if !name.is_empty() {
            store = text(name)?;
        }
        if store.is_empty() {
            return Err(refuse("names no store"));
        }
        if key.len() > MAX_KEY_LEN || value.len() > MAX_VALUE_LEN {
            let limits = format!("{MAX_KEY_LEN} bytes for a key or {MAX_VALUE_LEN} for a value");
            return Err(refuse(&format!("exceeds {limits}")));
        }
        if change.remove && !value.is_empty() {
            return Err(refuse("is a removal, and has a value"));
        }
        visit(store, !name.is_empty(), key, (!change.remove).then_some(value))?;
    }
    match data.len() {
        0 => Ok(()),
        left => Err(MemiavlError::invalid(format!("{left} bytes follow the last change"))),
    }
}

/// A fork of a view. It copies no data, and can be committed while the view is the latest.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_fork(
    view: Option<&MemiavlView>,
    out: Option<&mut MaybeUninit<*mut MemiavlFork>>,
) -> *mut MemiavlError {
    answer(out, || Ok(wrap(required(view)?.view.fork())))
}

/// A fork of a fork, to merge into it or to free.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_fork(
    fork: Option<&MemiavlFork>,
    out: Option<&mut MaybeUninit<*mut MemiavlFork>>,
) -> *mut MemiavlError {
    answer(out, || Ok(wrap(lock(&required(fork)?.0)?.fork()?)))
}

/// Takes over the writes of `child`, a fork of `fork`, which must not have been written to since.
/// Frees `child`, also on failure.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_merge(
    fork: Option<&MemiavlFork>,
    child: Option<Box<MemiavlFork>>,
) -> *mut MemiavlError {
    guard(|| Ok(lock(&required(fork)?.0)?.merge(unwrap_lock(required(child)?.0)?)?))
}

/// Gives the block a time, or takes it away. It is stored with the block, and changes no hash.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_set_time(
    fork: Option<&MemiavlFork>,
    time: MemiavlTime,
) -> *mut MemiavlError {
    guard(|| {
        lock(&required(fork)?.0)?.set_time(time.read()?);
        Ok(())
    })
}

/// Adds an empty store. Stores are added, renamed and deleted before a block's first write.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_add_store(
    fork: Option<&MemiavlFork>,
    name: MemiavlBytes,
) -> *mut MemiavlError {
    guard(|| Ok(lock(&required(fork)?.0)?.add_store(name.text()?)?))
}

/// Keeps a store's tree, and so its root, under a new name, as Go MemIAVL does.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_rename_store(
    fork: Option<&MemiavlFork>,
    from: MemiavlBytes,
    to: MemiavlBytes,
) -> *mut MemiavlError {
    guard(|| Ok(lock(&required(fork)?.0)?.rename_store(from.text()?, to.text()?)?))
}

/// Deletes a store with all its pairs.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_delete_store(
    fork: Option<&MemiavlFork>,
    name: MemiavlBytes,
) -> *mut MemiavlError {
    guard(|| Ok(lock(&required(fork)?.0)?.delete_store(name.text()?)?))
}

/// Applies `count` changes in order: all of them or, if one is refused, none.
/// `data` holds their bytes, end to end.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn memiavl_fork_write(
    fork: Option<&MemiavlFork>,
    changes: *const MemiavlChange,
    count: usize,
    data: MemiavlBytes,
) -> *mut MemiavlError {
    guard(|| {
        // SAFETY: the caller gives `count` changes.
        let (changes, data) = (unsafe { array(changes, count) }?, data.read()?);
        let mut fork = lock(&required(fork)?.0)?;
        each_change(changes, data, |store, named_anew, _, _| {
            // Asking for a store that exists would apply its pending writes, in a slower way.
            if named_anew && !fork.store_names().any(|name| name == store) {
                fork.store(store)?;
            }
            Ok(())
        })?;
        each_change(changes, data, |store, _, key, value| match value {
            Some(value) => Ok(fork.set(store, key, value)?),
            None => Ok(fork.remove(store, key)?),
        })
    })
}

/// As `memiavl_view_get`, with the fork's writes. Valid until a call on the fork, by any thread,
/// that is neither a get nor a scan.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_get(
    fork: Option<&MemiavlFork>,
    store: MemiavlBytes,
    key: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlBytes>>,
) -> *mut MemiavlError {
    answer(out, || {
        let mut fork = lock(&required(fork)?.0)?;
        Ok(MemiavlBytes::lend(fork.store(store.text()?)?.get(key.read()?)?))
    })
}

/// As `memiavl_view_scan`, with the fork's writes. Valid until a call on the fork, by any thread,
/// that is neither a get nor a scan.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn memiavl_fork_scan(
    fork: Option<&MemiavlFork>,
    store: MemiavlBytes,
    range: MemiavlRange,
    pairs: *mut MemiavlPair,
    capacity: usize,
    out_count: Option<&mut MaybeUninit<usize>>,
) -> *mut MemiavlError {
    answer(out_count, || {
        let mut fork = lock(&required(fork)?.0)?;
        let store = fork.store(store.text()?)?;
        // SAFETY: the caller has made room for `capacity` pairs.
        unsafe { range.scan(store, pairs, capacity) }
    })
}

/// The root hash that a store would have if the fork were committed now.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_root_hash(
    fork: Option<&MemiavlFork>,
    store: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlHash>>,
) -> *mut MemiavlError {
    answer(out, || Ok(lock(&required(fork)?.0)?.root_hash(store.text()?)?.into()))
}

/// The app hash that committing now would give. Asking changes no later hash.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_app_hash(
    fork: Option<&MemiavlFork>,
    out: Option<&mut MaybeUninit<MemiavlHash>>,
) -> *mut MemiavlError {
    answer(out, || Ok(lock(&required(fork)?.0)?.app_hash()?.into()))
}

/// Frees a fork, and so discards its writes.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_free(fork: Option<Box<MemiavlFork>>) {
    free(fork);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longest_pair_is_passed_on_and_no_longer_one() {
        // Only its first page is touched, so it takes no memory.
        let mut data = vec![0; 1 + (1 << 17) + (1 << 31)];
        data[0] = b's';
        let passed = |key_len: u32, value_len: u32| {
            let change = MemiavlChange { store_len: 1, key_len, value_len, remove: false };
            let (data, mut seen) = (&data[..1 + key_len as usize + value_len as usize], None);
            let result = each_change(&[change], data, |_, _, key, value| {
                seen = Some((key.len(), value.unwrap().len()));
                Ok(())
            });
            assert_eq!(result.is_ok(), seen.is_some());
            seen
        };
        assert_eq!(passed((1 << 17) - 1, (1 << 31) - 1), Some((MAX_KEY_LEN, MAX_VALUE_LEN)));
        assert_eq!((passed(1 << 17, 0), passed(0, 1 << 31)), (None, None));
    }
}
