//! Moves a database forward by one of a mirror's snapshots.
//!
//! It keeps the stores that have not changed, and the layers that both have. The rest is downloaded,
//! checked node by node, and written as a snapshot of the database's own.

use std::{collections::HashSet, path::Path, sync::Arc};

use snapshot_format::{
    Hash, Version,
    control::WriterMarker,
    envelope::Envelope,
    incremental::{LayerId, TreeManifest},
    settings::IavlRules,
};

use super::{
    blocks::{Checked, rehearse},
    legs::Leg,
    mirror::Mirror,
};
use crate::{
    Error, HybridSnapshotManager, Pairs, Result, SnapshotKind, Stage,
    db::{lock_and_prepare, recover_files},
    directory::{joining, read_control},
    disk,
    error::InFile,
    history::RunFolder,
    integrity::check_tree,
    snapshot::{Description, Dropped, LayerCache, SnapshotPlan, SnapshotWriter, dir, load_tree},
    state::State,
    transfer::{
        backup::{manifest::Manifest, staging::Wanted},
        new_db::check_loads,
    },
    tree::{Export, Tree},
    wal::{Log, MARKER},
};

/// So many leaves of each store are compared with the database, to tell another chain.
const COMPARED_LEAVES: usize = 4096;

pub(super) struct Leap {
    /// With the database's own layers in the place of the mirror's equal ones.
    snapshot: Description,
    /// For each of its stores.
    stores: Vec<Kept>,
    /// The files of all other layers.
    files: Vec<Wanted>,
}

/// What the database has of a store.
enum Kept {
    All(Arc<Tree>),
    /// So many of the lowest.
    Layers(usize),
}

impl Leap {
    /// It fetches only the snapshot's metadata.
    pub(super) fn plan(
        own: &State,
        mirror: &Mirror<'_>,
        manifest: &Manifest,
        version: Version,
    ) -> Result<Self> {
        let Mirror { bucket, staging, options, .. } = *mirror;
        staging.prepare()?;
        let (mut snapshot, _) = staging.describe(bucket, manifest, version, options)?;
        let stores = Vec::from_iter(snapshot.trees.iter_mut().map(|tree| keep(own, tree)));
        let lacking = snapshot.trees.iter().zip(&stores).flat_map(|(tree, kept)| match *kept {
            Kept::All(_) => &[],
            Kept::Layers(count) => &tree.layers[count..],
        });
        let lacking: HashSet<_> = lacking.map(|it| (it.version, Some(it.store.as_str()))).collect();
        let files = staging.files(manifest, |place| lacking.contains(&place));
        Ok(Self { snapshot, stores, files })
    }

    /// What it downloads: the bytes as they are stored, and as they are then.
    pub(super) fn bytes(&self) -> (u64, u64) {
        let blobs = || self.files.iter().flat_map(|file| &file.objects).map(|(_, blob)| blob);
        (
            blobs().map(|blob| blob.stored_len).fold(0, u64::saturating_add),
            blobs().map(|blob| blob.len).sum(),
        )
    }

    /// The state of the snapshot, on the database's layers and the downloaded ones.
    fn load(&self, own: &State, mirror: &Mirror<'_>) -> Result<State> {
        let Self { snapshot, stores, .. } = self;
        let (place, cache) = (dir::path(&mirror.staging.db, snapshot.version), LayerCache::of(own));
        let stores = snapshot.trees.iter().zip(stores).map(|(manifest, kept)| {
            let tree = match *kept {
                Kept::All(ref tree) => tree.clone(),
                Kept::Layers(count) => {
                    // A store that claims the name of a layer here must not be given that layer.
                    let kept = cache.only(&manifest.layers[..count]);
                    Arc::new(load_tree(snapshot, &place, manifest, &kept)?)
                }
            };
            Ok((manifest.name.as_str().into(), tree))
        });
        let mut state = State::new(snapshot.version, own.chain, stores.collect::<Result<_>>()?);
        if own.version == 0 {
            state.chain.initial_version = 0;
        }
        Ok(State { time: snapshot.time, ..state })
    }

    /// Checks the deltas. A store without a kept layer is checked while it is written.
    fn check_deltas(&self, state: &State, mirror: &Mirror<'_>) -> Result<()> {
        let on_kept = state.trees().zip(&self.stores).filter_map(|(tree, kept)| match *kept {
            Kept::Layers(count @ 1..) => Some((tree, count)),
            _ => None,
        });
        let on_kept = Vec::from_iter(on_kept);
        let total = on_kept.iter().map(|(tree, _)| tree.len()).sum();
        let advance = mirror.options.observer.counter(Stage::Verifying, total);
        on_kept.into_iter().try_for_each(|(tree, count)| {
            check_tree(tree, count, state.version, state.chain.engine, &advance)
                .map_err(|it| it.error)
        })
    }

    fn write(
        &self,
        db: &Path,
        state: &State,
        may_adopt: bool,
        mirror: &Mirror<'_>,
    ) -> Result<Description> {
        let config = mirror.options.snapshot_settings(&read_control(db)?);
        let keeps_any = self.stores.iter().any(|kept| !matches!(kept, Kept::Layers(0)));
        let kind = if keeps_any { SnapshotKind::Incremental } else { SnapshotKind::Full };
        let plan =
            HybridSnapshotManager::open_lazily(db, config.clone())?.plan(state.version, Some(kind));
        let plan = SnapshotPlan {
            insist_on_deltas: false,
            may_adopt,
            checks_nodes: true,
            has_foreign_layers: true,
            ..plan.ok_or_else(|| Error::bug("a pull's snapshot is not the newest"))?
        };
        let writer = SnapshotWriter::new(db, Arc::new(state.clone()), plan, &config);
        let description = writer.run(&mirror.options.observer)?;
        check_loads(db, &description).map(|()| description)
    }
}

/// Also gives the layers that the database has their names there. Equal full layers have equal
/// bytes, whichever snapshot has them, so the deltas above fit.
fn keep(own: &State, store: &mut TreeManifest) -> Kept {
    let Some((_, tree)) = own.stores.iter().find(|(name, _)| **name == *store.name) else {
        return Kept::Layers(0);
    };
    if tree.root_hash == store.root_hash {
        return Kept::All(tree.clone());
    }
    let own_layers = tree.layers.iter().map_while(|layer| layer.origin());
    let equal =
        own_layers.zip(&mut store.layers).take_while(|(own, id)| own.id.checksum == id.checksum);
    Kept::Layers(equal.map(|(own, id)| *id = own.id.clone()).count())
}

/// Whether `later` can have come from `own`. The leaves of a store that are not newer than `own` must
/// all be in one of its stores, which may have had another name.
fn may_descend(own: &State, later: &State) -> Result<bool> {
    let mut is_related = own.stores.is_empty();
    for (name, tree) in &later.stores {
        // Under those rules a store that is added begins with version 1, also in an imported history.
        let is_known = own.stores.iter().any(|(own, _)| own == name);
        let may_be_added = own.chain.rules == IavlRules::V0 || !is_known;
        let (mut ancestors, mut newest_old_leaf) = (Vec::from_iter(own.trees()), 0);
        let leaves =
            Export::new(Ok(tree)).filter(|node| !node.as_ref().is_ok_and(|it| it.height > 0));
        for leaf in leaves.take(COMPARED_LEAVES) {
            let leaf = leaf?;
            if leaf.version > own.version {
                continue;
            }
            for before in std::mem::take(&mut ancestors) {
                ancestors
                    .extend((Pairs::of(before).get(leaf.key)? == leaf.value).then_some(before));
            }
            newest_old_leaf = newest_old_leaf.max(leaf.version);
        }
        let is_inherited = newest_old_leaf > 1 || (newest_old_leaf == 1 && !may_be_added);
        if is_inherited && ancestors.is_empty() {
            return Ok(false);
        }
        is_related |= is_known || (newest_old_leaf > 0 && !ancestors.is_empty());
    }
    Ok(is_related)
}

/// Makes the mirror's snapshot of `version` the only version of `db`, which must be closed. With
/// `expected`, it is the version that this route leads to from there, and must have that app hash.
/// The snapshot itself may be false, if the blocks overwrite what is wrong with it.
/// `agrees` tells that the version of `db` is known to be the mirror's.
pub(super) fn carry_out(
    db: &Path,
    agrees: bool,
    mirror: &Mirror<'_>,
    manifest: &Manifest,
    version: Version,
    expected: Option<(&[Leg], Hash)>,
) -> Result<()> {
    let Mirror { bucket, staging, options, .. } = *mirror;
    let _lock = lock_and_prepare(db, options)?;
    let own = recover_files(db, options)?;
    let leap = Leap::plan(&own, mirror, manifest, version)?;
    let route =
        expected.iter().flat_map(|(route, _)| route.iter().map(|leg| Wanted::range(&leg.range)));
    staging.keep_only(leap.files.iter().chain(&Vec::from_iter(route)))?;
    let is_all_new = staging.fetch(bucket, &leap.files, options)?;
    staging.link(&leap.files)?;

    let stage = || {
        let state = leap.load(&own, mirror)?;
        let stated = mirror.head.app_hash.filter(|_| version == mirror.head.version);
        if stated.is_some_and(|stated| stated != state.app_hash) {
            return Err(Error::corrupt(&staging.db, "it has another app hash than the head"));
        }
        leap.check_deltas(&state, mirror)?;
        if !agrees && !may_descend(&own, &state)? {
            let (path, url) = (db.to_owned(), bucket.url.clone());
            return Err(Error::Diverged { path, url, version: own.version, last_common: None });
        }
        let state = match expected {
            Some((route, app_hash)) => rehearse(state, mirror, route, app_hash, Checked::Result)?,
            None => state,
        };
        let written = leap.write(db, &state, is_all_new, mirror);
        written.inspect_err(|_| drop(dir::clear(&dir::staging(db, state.version))))
    };
    let description = stage()?;
    install(db, &description)?;
    drop_older(db, &description)
}

/// Replaces the log with an empty one after the staged snapshot, and makes that the current one.
fn install(db: &Path, snapshot: &Description) -> Result<()> {
    let (version, log) = (snapshot.version, Log::new(db, snapshot.initial_version));
    RunFolder::both(db).iter().try_for_each(|runs| runs.remove(|_| true))?;
    joining::carry_out(db, || {
        let marker = WriterMarker { synced: version, sealed: false, open_writer: None };
        disk::write_new(&joining::staged(&db.join(MARKER)), &marker.encode().in_file(db)?)?;
        disk::write_new(&joining::staged(&log.segment_for(log.after(version)).path), &[])?;
        disk::symlink(dir::name(version).as_ref(), &joining::staged(&db.join(dir::CURRENT)))?;
        disk::rename(&dir::staging(db, version), &joining::staged(&dir::path(db, version)))
    })
}

/// No log leads on from them.
fn drop_older(db: &Path, snapshot: &Description) -> Result<()> {
    let older = dir::versions(db)?.into_iter().rev().filter(|&version| version < snapshot.version);
    older.into_iter().try_for_each(|version| {
        let needed = snapshot.layers().filter(|layer| layer.version == version);
        let needed_stores = needed.map(|LayerId { store, .. }| store.clone()).collect();
        Dropped { version, needed_stores }.carry_out(db)
    })
}
