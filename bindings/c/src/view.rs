use std::{mem::MaybeUninit, sync::Arc};

use memiavl::{Options, Proof, View};

use crate::{
    bytes::{MemiavlBuffer, MemiavlBytes, MemiavlCommit, MemiavlHash, array},
    error::{MemiavlError, answer, free, give, guard, required},
    scan::{MemiavlPair, MemiavlRange},
    time::MemiavlTime,
};

/// All stores at one committed version. It stays valid whatever happens to the database, and so
/// keeps memory and deleted files alive until it is freed.
#[derive(Clone)]
pub struct MemiavlView {
    pub(crate) view: View,
    /// Those of its database, for an export.
    pub(crate) options: Arc<Options>,
}

/// The data of the two ABCI proof operations, each an encoded ICS-23 `CommitmentProof`.
#[repr(C)]
pub struct MemiavlProof {
    /// From the key to its store's root: `ics23:iavl`.
    pub key_proof: MemiavlBuffer,
    /// From that root to the app hash: `ics23:simple`.
    pub store_proof: MemiavlBuffer,
}

impl From<Proof> for MemiavlProof {
    fn from(proof: Proof) -> Self {
        let [key_proof, store_proof] = proof.encode().map(MemiavlBuffer::new);
        Self { key_proof, store_proof }
    }
}

/// Another handle on the same version. It copies no data.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_clone(
    view: Option<&MemiavlView>,
    out: Option<&mut MaybeUninit<*mut MemiavlView>>,
) -> *mut MemiavlError {
    answer(out, || Ok(give(required(view)?.clone())))
}

/// The view's version, which is 0 before the first commit, and its app hash.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_info(
    view: Option<&MemiavlView>,
    out: Option<&mut MaybeUninit<MemiavlCommit>>,
) -> *mut MemiavlError {
    answer(out, || {
        let view = &required(view)?.view;
        Ok(MemiavlCommit { version: view.version(), app_hash: view.app_hash().into() })
    })
}

/// The time of the version's block, if it was given one.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_time(
    view: Option<&MemiavlView>,
    out: Option<&mut MaybeUninit<MemiavlTime>>,
) -> *mut MemiavlError {
    answer(out, || Ok(MemiavlTime::of(required(view)?.view.time()?)))
}

/// The names of the stores, sorted, each followed by a newline.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_stores(
    view: Option<&MemiavlView>,
    out: Option<&mut MaybeUninit<MemiavlBuffer>>,
) -> *mut MemiavlError {
    answer(out, || {
        Ok(MemiavlBuffer::of_lines(required(view)?.view.stores().map(|store| store.name())))
    })
}

/// The root hash of a store.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_root_hash(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlHash>>,
) -> *mut MemiavlError {
    answer(out, || Ok(required(view)?.view.store(store.text()?)?.root_hash().into()))
}

/// The value of `key`, with NULL `data` if there is none. Valid until the view is freed.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_get(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    key: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlBytes>>,
) -> *mut MemiavlError {
    answer(out, || {
        Ok(MemiavlBytes::lend(required(view)?.view.store(store.text()?)?.get(key.read()?)?))
    })
}

/// Brings what `memiavl_view_get` reads for each of `count` keys into the page cache, with many
/// requests to the disk at once. It pays where the state is larger than memory.
/// `data` holds the keys end to end, and `key_lens` their lengths.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn memiavl_view_prefetch(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    key_lens: *const usize,
    count: usize,
    data: MemiavlBytes,
) -> *mut MemiavlError {
    guard(|| {
        // SAFETY: the caller gives `count` lengths.
        let (key_lens, mut data) = (unsafe { array(key_lens, count) }?, data.read()?);
        let keys: Option<Vec<_>> = key_lens.iter().map(|&len| data.split_off(..len)).collect();
        let keys = keys.filter(|_| data.is_empty());
        let keys =
            keys.ok_or_else(|| MemiavlError::invalid("the lengths do not add up to the data"))?;
        required(view)?.view.store(store.text()?)?.prefetch(&keys);
        Ok(())
    })
}

/// Fills `pairs` with the first `capacity` pairs of a range; fewer mean that it has ended.
/// They are valid until the view is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn memiavl_view_scan(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    range: MemiavlRange,
    pairs: *mut MemiavlPair,
    capacity: usize,
    out_count: Option<&mut MaybeUninit<usize>>,
) -> *mut MemiavlError {
    answer(out_count, || {
        let store = required(view)?.view.store(store.text()?)?;
        // SAFETY: the caller has made room for `capacity` pairs.
        unsafe { range.scan(*store, pairs, capacity) }
    })
}

/// Proves that `key` is present in a store, or absent. The caller frees both buffers.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_prove(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    key: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlProof>>,
) -> *mut MemiavlError {
    answer(out, || Ok(required(view)?.view.prove(store.text()?, key.read()?)?.into()))
}

/// Like `memiavl_view_prove`, but in place of `MEMIAVL_CODE_UNPROVABLE` it gives the proof that the
/// Cosmos SDK's store gives, which ICS-23 rejects.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_prove_unchecked(
    view: Option<&MemiavlView>,
    store: MemiavlBytes,
    key: MemiavlBytes,
    out: Option<&mut MaybeUninit<MemiavlProof>>,
) -> *mut MemiavlError {
    answer(out, || Ok(required(view)?.view.prove_unchecked(store.text()?, key.read()?)?.into()))
}

/// Frees a view.
#[unsafe(no_mangle)]
pub extern "C" fn memiavl_view_free(view: Option<Box<MemiavlView>>) {
    free(view);
}
