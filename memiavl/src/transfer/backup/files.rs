//! Sends the files of the snapshots. A store that an earlier backup has is not even read.

use std::collections::HashMap;

use snapshot_format::Hash;

use super::{
    TRANSFERS,
    capture::Capture,
    lease::Lease,
    manifest::{File, Manifest, PIECE_BYTES},
    object::{Blob, piece_name},
    uploader::Uploader,
};
use crate::{
    Result,
    layer::file::{CHECKSUMS, METADATA},
    sha,
    task::try_map_on,
};

pub(super) fn send(
    capture: &Capture,
    uploader: &Uploader<'_>,
    lease: &Lease<'_>,
) -> Result<Vec<File>> {
    let files = capture.files();
    let mut known = recall(&files, uploader)?;
    let unread = Vec::from_iter(files.iter().filter(|(path, _)| !known.contains_key(&**path)));
    let is_known = |store: &str| known.contains_key(&*format!("{store}/{CHECKSUMS}"));
    capture.check_sums(is_known, || lease.keep())?;

    let pieces = unread.iter().flat_map(|(path, bytes)| {
        let starts = (0..).step_by(PIECE_BYTES);
        bytes.chunks(PIECE_BYTES).zip(starts).map(move |(piece, start)| (path, start, piece))
    });
    let (pieces, cache) = (Vec::from_iter(pieces), capture.cache_use());
    uploader.expect(pieces.iter().map(|(.., piece)| piece.len() as u64).sum());
    let blobs = try_map_on(TRANSFERS, &pieces, |&(path, start, piece)| {
        let _loaded = capture.load(path, start..start + piece.len(), cache);
        uploader.store(&[piece], piece_name)
    });
    let mut blobs = blobs?.into_iter();
    let listed = files.iter().map(|(path, bytes)| {
        let sent = || blobs.by_ref().take(bytes.len().div_ceil(PIECE_BYTES)).collect();
        File { path: path.clone(), pieces: known.remove(&**path).unwrap_or_else(sent) }
    });
    Ok(listed.collect())
}

/// By path, the objects of those stores that the bucket has whole. A store is known by its file
/// `checksums`, which has its root hash and the sums of its other files.
fn recall<'a>(
    files: &'a [(String, &[u8])],
    uploader: &Uploader<'_>,
) -> Result<HashMap<&'a str, Vec<Blob>>> {
    let mut earlier = HashMap::new();
    uploader.earlier.iter().rev().for_each(|manifest| earlier.extend(stores_of(manifest)));
    let mut own = HashMap::<_, HashMap<_, _>>::new();
    for (path, bytes) in files {
        let Some((store, name)) = path.rsplit_once('/') else { continue };
        own.entry(store).or_default().insert(name, (path.as_str(), *bytes));
    }
    let recalled = try_map_on(TRANSFERS, own.values(), |store| {
        let sums = store.get(CHECKSUMS).map(|(_, bytes)| Hash::from(sha::digest(&[bytes])));
        let Some(theirs) = sums.and_then(|sums| earlier.get(&sums)) else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        // `metadata` has the version, which differs between the links to one store.
        for (name, &(path, bytes)) in store.iter().filter(|(name, _)| **name != METADATA) {
            let pieces = theirs.get(name).map_or(&[][..], |file| &file.pieces);
            let pieces = pieces.iter().map(|blob| uploader.recall(&piece_name(blob.hash), *blob));
            match pieces.collect::<Result<Option<Vec<_>>>>()? {
                Some(pieces) if len_of(&pieces) == bytes.len() as u64 => found.push((path, pieces)),
                _ => return Ok(Vec::new()),
            }
        }
        Ok(found)
    });
    Ok(recalled?.into_iter().flatten().collect())
}

fn len_of(pieces: &[Blob]) -> u64 {
    pieces.iter().map(|blob| blob.len).sum()
}

/// The files of each store by name, under the hash of its `checksums`.
fn stores_of(manifest: &Manifest) -> impl Iterator<Item = (Hash, HashMap<&str, &File>)> {
    let mut stores = HashMap::<_, HashMap<_, _>>::new();
    for file in &manifest.files {
        let Some((store, name)) = file.path.rsplit_once('/') else { continue };
        stores.entry(store).or_default().insert(name, file);
    }
    stores
        .into_values()
        .filter_map(|files| Some((files.get(CHECKSUMS)?.pieces.first()?.hash, files)))
}
