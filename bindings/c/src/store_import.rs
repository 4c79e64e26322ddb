//! Trees of another database, as node streams. docs/reference/formats.md describes those.

use std::{ffi::c_void, mem::MaybeUninit};

use memiavl::{Db, StoreImport};

use crate::{
    bytes::{MemiavlBytes, MemiavlHash},
    db::options,
    error::{MemiavlError, answer, free, give, guard, lock, required},
    fork::MemiavlFork,
    state_sync::{MemiavlRead, reader},
    time::MemiavlTime,
};

/// A new database that is being built store by store.
pub struct MemiavlStoreImport(StoreImport);

/// Begins a database at `version`. `dir` must be missing or empty, or hold an unfinished import.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_begin(
    dir: MemiavlBytes,
    config: MemiavlBytes,
    version: u32,
    out: Option<&mut MaybeUninit<*mut MemiavlStoreImport>>,
) -> *mut MemiavlError {
    answer(out, || {
        Ok(give(MemiavlStoreImport(StoreImport::begin(dir.path()?, version, options(&config)?)?)))
    })
}

/// Begins a later `version` of the archive in `dir`, which must not be open. The blocks up to it are
/// recorded as lost.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_begin_after_gap(
    dir: MemiavlBytes,
    config: MemiavlBytes,
    version: u32,
    out: Option<&mut MaybeUninit<*mut MemiavlStoreImport>>,
) -> *mut MemiavlError {
    answer(out, || {
        let import = StoreImport::begin_after_gap(dir.path()?, version, options(&config)?)?;
        Ok(give(MemiavlStoreImport(import)))
    })
}

/// Whether an import has yet to add later versions to the database in `dir`.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_is_importing(
    dir: MemiavlBytes,
    out: Option<&mut MaybeUninit<bool>>,
) -> *mut MemiavlError {
    answer(out, || Ok(Db::is_importing(dir.path()?)))
}

/// Sets that mark or removes it, durably.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_set_importing(
    dir: MemiavlBytes,
    is_importing: bool,
) -> *mut MemiavlError {
    guard(|| Ok(Db::set_importing(dir.path()?, is_importing)?))
}

/// Adds the versions of the archive in `older` below those of the database in `dir`, which becomes an
/// archive. Neither may be open, and `older` may be deleted afterwards. Another chain is refused.
/// `out_is_confirmed` is false if the two have no common version that could show it.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_db_join_history(
    dir: MemiavlBytes,
    older: MemiavlBytes,
    config: MemiavlBytes,
    out_is_confirmed: Option<&mut MaybeUninit<bool>>,
) -> *mut MemiavlError {
    answer(out_is_confirmed, || {
        Ok(Db::join_history(dir.path()?, older.path()?, options(&config)?)?)
    })
}

/// Writes a store from a node stream, if that is a tree with this root. Threads may call it at once.
/// If an earlier import of the version has finished the store, `read` is not called.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_add(
    handle: Option<&MemiavlStoreImport>,
    store: MemiavlBytes,
    root_hash: MemiavlHash,
    read: MemiavlRead,
    context: *mut c_void,
) -> *mut MemiavlError {
    guard(|| {
        let nodes = reader(read, context)?;
        Ok(required(handle)?.0.add_store(store.text()?, root_hash.bytes.into(), nodes)?)
    })
}

/// Gives the version the time of its block, as `memiavl_fork_set_time` does.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_set_time(
    handle: Option<&MemiavlStoreImport>,
    time: MemiavlTime,
) -> *mut MemiavlError {
    guard(|| {
        required(handle)?.0.set_time(time.read()?);
        Ok(())
    })
}

/// Makes a database of the added stores, if they have this app hash. Frees `handle`, also on failure.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_finish(
    handle: Option<Box<MemiavlStoreImport>>,
    app_hash: MemiavlHash,
) -> *mut MemiavlError {
    guard(|| Ok(required(handle)?.0.finish(app_hash.bytes.into())?))
}

/// Frees an import that has not finished. Its finished stores stay on disk for the next one.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_store_import_free(handle: Option<Box<MemiavlStoreImport>>) {
    free(handle);
}

/// Makes a store the tree of a node stream, if that has this root. The store takes no other write
/// in this block. `out_has_shape` tells whether the log needs more than the net changes.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_fork_set_nodes(
    fork: Option<&MemiavlFork>,
    store: MemiavlBytes,
    nodes: MemiavlBytes,
    root_hash: MemiavlHash,
    out_has_shape: Option<&mut MaybeUninit<bool>>,
) -> *mut MemiavlError {
    answer(out_has_shape, || {
        let mut fork = lock(&required(fork)?.0)?;
        Ok(fork.set_nodes(store.text()?, nodes.read()?, root_hash.bytes.into())?)
    })
}
