//! Copies the store directories that some snapshots stand on, one at a time.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    path::Path,
    sync::Arc,
};

use snapshot_format::incremental::LayerId;

use super::copier::{Bytes, Copier};
use crate::{
    Error, Result, disk,
    layer::file,
    snapshot::{Description, dir, open_layer},
};

const FULL_FILES: [&str; 4] = [file::METADATA, file::NODES, file::LEAVES, file::KVS];
/// Go writes none of these. They come in this order, because each is of use only with those before.
const DERIVED_FILES: [&str; 3] = [file::CHECKSUMS, file::INDEX, file::TOP];
const DELTA_FILES: [&str; 4] = [file::CHECKSUMS, file::BRANCHES, file::LEAVES, file::KVS];

/// The layers that are copied whole.
#[derive(Default)]
pub(crate) struct Layers(HashMap<LayerId, Bytes>);

impl Layers {
    /// Leaves in `staged` exactly the layers of `snapshots`.
    pub(crate) fn copy(
        &mut self,
        source: &Path,
        staged: &Path,
        snapshots: &[Arc<Description>],
        copier: &mut Copier,
    ) -> Result<()> {
        let mut wanted = BTreeMap::new();
        for tree in snapshots.iter().flat_map(|snapshot| &snapshot.trees) {
            let layers = tree.layers.iter().enumerate();
            wanted.extend(layers.map(|(depth, id)| ((id.version, &*id.store), (id, depth == 0))));
        }
        let place = |db, id: &LayerId| dir::path(db, id.version).join(&id.store);
        self.0.retain(|id, _| wanted.get(&(id.version, &*id.store)).is_some_and(|it| it.0 == id));
        wanted.retain(|_, (id, _)| !self.0.contains_key(*id));
        self.remove_others(staged, copier)?;

        let sizes = wanted.values().map(|(id, _)| dir::bytes(&place(source, id)));
        copier.expect(sizes.sum::<Result<u64>>()?);
        for (id, is_full) in wanted.into_values() {
            let bytes = copy_layer(&place(source, id), &place(staged, id), id, is_full, copier)?;
            self.0.insert(id.clone(), bytes);
        }
        Ok(())
    }

    pub(crate) fn bytes(&self) -> Bytes {
        self.0.values().fold(Bytes::default(), |sum, &layer| sum + layer)
    }

    /// Removes what an earlier attempt has left unfinished, or the source has pruned since.
    fn remove_others(&self, staged: &Path, copier: &mut Copier) -> Result<()> {
        let whole: HashSet<_> = self.0.keys().map(|id| (id.version, &*id.store)).collect();
        for version in dir::versions(staged)? {
            let snapshot = dir::path(staged, version);
            for store in disk::list(&snapshot)? {
                if !whole.contains(&(version, &*store)) {
                    copier.remove(&snapshot.join(store))?;
                }
            }
            if disk::list(&snapshot)?.is_empty() {
                disk::remove_empty_dir(&snapshot)?;
            }
        }
        Ok(())
    }
}

fn copy_layer(
    from: &Path,
    to: &Path,
    id: &LayerId,
    is_full: bool,
    copier: &mut Copier,
) -> Result<Bytes> {
    to.parent().map(disk::ensure_dir).transpose()?;
    // The caller syncs all directories at once, which is much quicker.
    disk::create_dir(to)?;
    let mut bytes = Bytes::default();
    for name in if is_full { FULL_FILES } else { DELTA_FILES } {
        bytes = bytes + copier.copy(&from.join(name), &to.join(name))?;
    }
    for name in DERIVED_FILES.into_iter().filter(|_| is_full) {
        match copier.copy(&from.join(name), &to.join(name)) {
            Err(error) if error.is_missing_file() => break,
            copied => bytes = bytes + copied?,
        }
    }
    // A full snapshot may have been swapped in for an incremental one.
    let detail = match open_layer(to.to_owned(), id, is_full) {
        Ok(layer) if layer.origin().is_some_and(|origin| origin.id == *id) => return Ok(bytes),
        Ok(_) => "it is not the store that the snapshots describe".into(),
        Err(Error::Corrupt { detail, .. }) => detail,
        Err(error) => return Err(error),
    };
    Err(Error::corrupt(from, detail))
}
