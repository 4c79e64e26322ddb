//! Builds the tree of one store at an old version, from its own writes alone.

use std::{sync::Arc, time::Instant};

use snapshot_format::{Hash, Version, history::Span, log::Changes};

use super::{cache::Cached, version::PastVersion};
use crate::{
    Error, Result,
    compaction::compact_now,
    history::Seeker,
    load::{Excerpt, LogMaps, Window},
    simulation::{self, Threshold},
    state::State,
    telemetry::Answer,
    tree::Tree,
    wal::{Frame, SegmentFile},
};

const WINDOW_BYTES: Threshold<usize> = Threshold::new("replayed bytes of a store", 32 << 20, 3000);

/// What one block has done to the store.
struct Edit {
    version: Version,
    /// The version that its nodes take.
    stamp: Version,
    change_sets: Vec<Span>,
    root: Hash,
}

/// Oldest first.
fn edits(past: &PastVersion, store: u32) -> Result<Vec<Edit>> {
    let mut edits = Vec::new();
    for (run, number) in past.lineage(store)?.runs.into_iter().rev() {
        let (head, mut seeker) = (&run.head, Seeker::new(run.clone()));
        let is_added = head.stores[number as usize].origin.is_none();
        let versions = head.first..=head.last.min(past.version);
        for version in versions.filter(|&version| version > past.snapshot.version) {
            let own = seeker.block(version)?.stores.into_iter().find(|it| it.store == number);
            let is_new = is_added && version == head.first;
            edits.extend(own.map(|own| Edit {
                version,
                stamp: past.chain.stamp(version, is_new),
                change_sets: own.change_sets,
                root: own.root.hash,
            }));
        }
    }
    Ok(edits)
}

/// `root` is the hash that the tree must have.
pub(super) fn replay_store(past: &PastVersion, store: u32, root: Hash) -> Result<Arc<Tree>> {
    let (sources, base) = (&past.sources, past.base(store)?.into_owned());
    if let Some(tree) =
        (base.root_hash == root).then(|| base.clone()).or_else(|| sources.cache.tree(root))
    {
        return Ok(tree);
    }
    let (started, replayed) = (Instant::now(), replay_onto(past, store, base, root));
    sources.queries.note(Answer::StoreReplay, started.elapsed());
    replayed
}

fn replay_onto(past: &PastVersion, store: u32, base: Arc<Tree>, root: Hash) -> Result<Arc<Tree>> {
    let sources = &past.sources;
    let _turn = sources.turns.wait((past.snapshot.version, base.root_hash));
    let edits = edits(past, store)?;
    let cached = (1..=edits.len())
        .rev()
        .find_map(|done| Some((done, sources.cache.tree(edits[done - 1].root)?)));
    simulation::note(match cached {
        Some(_) => "store replayed from a cached one",
        None => "store replayed from its snapshot",
    });
    let (done, mut tree) = cached.unwrap_or((0, base));
    let (mut left, mut maps) = (&edits[done..], LogMaps::default());
    while !left.is_empty() {
        tree = apply_window(past, tree, &mut left, &mut maps)?;
    }
    if tree.root_hash != root {
        let (version, found) = (past.version, tree.root_hash);
        return Err(Error::corrupt(
            past.db(),
            format!(
                "replaying a store gives the root {found} at version {version}, where {root} was \
                 committed; `memiavl verify` shows which file is damaged"
            ),
        ));
    }
    if done < edits.len() {
        sources.cache.insert(Cached::Store(tree.clone()));
    }
    Ok(tree)
}

/// Takes at least one edit off the front of `edits`.
fn apply_window(
    past: &PastVersion,
    tree: Arc<Tree>,
    edits: &mut &[Edit],
    maps: &mut LogMaps,
) -> Result<Arc<Tree>> {
    let mut chain = past.chain;
    // The other cores are the commits'.
    chain.engine.workers.threads = false;
    let state = State::new(past.version, chain, vec![("".into(), tree)]);
    let mut window = Window::after(&state, WINDOW_BYTES.get());
    drop(state);
    let (all, mut open) = (edits.len(), None::<(Arc<SegmentFile>, Frame)>);
    'window: while let Some((edit, later)) = edits.split_first() {
        let segment = past.segment(edit.version)?;
        open.take_if(|(known, _)| !Arc::ptr_eq(known, &segment));
        let (segment, frame) = open.get_or_insert((segment, Frame::default()));
        for (number, &span) in edit.change_sets.iter().enumerate() {
            let encoded = segment.read(span, frame)?;
            let changes = Changes(&encoded);
            if number == 0 && edits.len() < all && !window.takes(!changes.shape().is_empty()) {
                simulation::note("store replayed in several windows");
                break 'window;
            }
            let (log, first) = (&past.log, past.segment_start(edit.version).into());
            let read = Excerpt { log, segment: first, offset: span.offset, bytes: &encoded };
            let unusable = |why: &dyn std::fmt::Display| Error::corrupt(segment.path(), why);
            window.add(0, changes, edit.stamp, |value| maps.find(read, value), unusable)?;
        }
        *edits = later;
    }
    let mut state = window.apply(past.db())?;
    compact_now(&mut state)?;
    state
        .stores
        .pop()
        .map(|(_, tree)| tree)
        .ok_or_else(|| Error::bug("a replay has lost its store"))
}
