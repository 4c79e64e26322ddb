//! Maps the layers of a snapshot. It reads no node but each store's root and last leaf.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use snapshot_format::incremental::{LayerId, TreeKind, TreeManifest};

use super::{Description, dir};
use crate::{
    Error, Result, disk,
    error::IoContext,
    layer::{Layer, LayerStack, Nodes, open_delta, open_full},
    state::{ChainParams, State},
    tree::Tree,
};

/// Layers that are mapped already. Mapping them again would cost a page fault for each page.
#[derive(Default)]
pub(crate) struct LayerCache(HashMap<LayerId, Arc<Layer>>);

impl LayerCache {
    pub(crate) fn of(state: &State) -> Self {
        Self::of_all([state])
    }

    pub(crate) fn of_all<'a>(states: impl IntoIterator<Item = &'a State>) -> Self {
        let layers = states.into_iter().flat_map(State::trees).flat_map(|tree| &tree.layers);
        Self(layers.filter_map(|layer| Some((layer.origin()?.id.clone(), layer.clone()))).collect())
    }

    pub(crate) fn contains(&self, id: &LayerId) -> bool {
        self.0.contains_key(id)
    }

    /// The most maps that loading a snapshot adds to these.
    pub(crate) fn maps_lacking(&self, snapshot: &Description) -> usize {
        let layers = snapshot.trees.iter().flat_map(|tree| tree.layers.iter().enumerate());
        let lacking = layers.filter(|(_, id)| !self.contains(id));
        lacking.map(|(position, _)| if position == 0 { 5 } else { 3 }).sum()
    }

    pub(crate) fn insert(&mut self, layer: Arc<Layer>) {
        self.0.extend(layer.origin().map(|origin| (origin.id.clone(), layer.clone())));
    }

    #[cfg(feature = "backup")]
    pub(crate) fn only(&self, ids: &[LayerId]) -> Self {
        Self(ids.iter().filter_map(|id| Some((id.clone(), self.0.get(id)?.clone()))).collect())
    }

    /// Without the layers of the snapshot of `version`, or of later ones.
    pub(crate) fn before(mut self, version: snapshot_format::Version) -> Self {
        self.0.retain(|id, _| id.version < version);
        self
    }
}

/// `snapshot` is this snapshot's directory; its bases are looked for beside it.
pub(crate) fn load_state(
    description: &Description,
    snapshot: &Path,
    chain: ChainParams,
    cache: &LayerCache,
) -> Result<State> {
    let stores = description.trees.iter().map(|tree| {
        Ok((tree.name.as_str().into(), Arc::new(load_tree(description, snapshot, tree, cache)?)))
    });
    let chain = ChainParams { initial_version: description.initial_version, ..chain };
    let state = State::new(description.version, chain, stores.collect::<Result<_>>()?);
    Ok(State { time: description.time, ..state })
}

pub(crate) fn load_tree(
    description: &Description,
    snapshot: &Path,
    manifest: &TreeManifest,
    cache: &LayerCache,
) -> Result<Tree> {
    let store = snapshot.join(&manifest.name);
    let mut layers = LayerStack::default();
    for id in &manifest.layers {
        let is_own = id.version == description.version;
        let layer = match cache.0.get(id) {
            Some(layer) => layer.clone(),
            None if is_own => {
                Arc::new(open_layer(snapshot.join(&id.store), id, layers.is_empty())?)
            }
            None => Arc::new(open_base(&store, &siblings(snapshot)?, id, layers.is_empty())?),
        };
        if layer.origin().is_none_or(|origin| origin.id != *id)
            || layer.is_full() != layers.is_empty()
        {
            return Err(Error::corrupt(
                store,
                format!("it is not the store that {} describes", dir::METADATA),
            ));
        }
        layers.push(layer)?;
    }
    let root = if manifest.kind == TreeKind::Full {
        layers.first().and_then(|full| full.full_root())
    } else {
        manifest.root
    };
    let tree = Tree::mapped(layers, root, manifest.root_hash);
    if tree.stored_hash()? != manifest.root_hash {
        return Err(Error::corrupt(store, format!("its root is not the one in {}", dir::METADATA)));
    }
    // The size bounds every scan, and a full layer's root covers all of it.
    let leaves: usize = tree.layers.iter().map(|layer| layer.extent().leaves).sum();
    let size = tree.height_and_size()?.1 as usize;
    if let Some(root) = root.filter(|_| {
        size == 0 || size > leaves || (manifest.kind == TreeKind::Full && size < leaves)
    }) {
        return Err(*tree.layers.damaged(root, "is the root, and has an impossible size"));
    }
    Ok(tree)
}

/// The directory that holds a snapshot, also when it is named as `.` or through a link.
pub(crate) fn siblings(snapshot: &Path) -> Result<PathBuf> {
    let named = snapshot.file_name().and_then(|name| dir::parse(name.to_str()?)).is_some();
    let mut path = if named {
        snapshot.to_owned()
    } else {
        snapshot.canonicalize().context("resolve", snapshot)?
    };
    path.pop();
    Ok(path)
}

pub(crate) fn open_layer(dir: PathBuf, id: &LayerId, is_full: bool) -> Result<Layer> {
    let open = if is_full { open_full } else { open_delta };
    open(dir, id.version, &id.store)
}

/// Opens a layer of an earlier snapshot of the database `db`, on which `store` stands.
pub(super) fn open_base(store: &Path, db: &Path, id: &LayerId, is_full: bool) -> Result<Layer> {
    let base = dir::path(db, id.version).join(&id.store);
    if !disk::exists(&base)? {
        return Err(Error::MissingBase { path: store.to_owned(), base });
    }
    let other_kind = disk::exists(&base.join(if is_full {
        crate::layer::file::BRANCHES
    } else {
        crate::layer::file::NODES
    }))?;
    match open_layer(base.clone(), id, is_full) {
        Ok(layer) if layer.origin().is_some_and(|origin| origin.id == *id) => Ok(layer),
        Err(error) if !other_kind => Err(error),
        _ => Err(Error::WrongBase { path: store.to_owned(), base }),
    }
}
