//! Old versions. A read goes one way: from its [store](store::PastStore) to the runs of its
//! [version](version::PastVersion), and on to the snapshot or the log in the [`Sources`].

mod cache;
pub(super) mod protection;
mod replay;
mod room;
mod scan;
pub(super) mod sources;
mod store;
mod turns;
pub(super) mod version;
pub(super) mod whole;

use std::{panic::AssertUnwindSafe, sync::Arc};

use protection::Protection;
use room::Need;
use snapshot_format::Version;
use sources::Sources;
use store::PastStore;
use version::{PastVersion, Unopened};

use crate::{
    HybridSnapshotManager, Options, Result,
    snapshot::Description,
    state::{BlockTime, ChainParams, Committed, Stores},
    wal::EntryPlace,
};

pub(crate) struct Past {
    pub sources: Arc<Sources>,
    pub protection: Protection,
}

impl Past {
    pub(crate) fn new(manager: &HybridSnapshotManager, options: &Options) -> Self {
        let protection = Protection::default();
        if options.read_only {
            protection.expect_other_writers();
        }
        Self { sources: Arc::new(Sources::new(manager, options)), protection }
    }

    /// A version that is read through the history index, and the place of its log entry.
    /// `chain_of` gives the chain's parameters from a snapshot.
    pub(crate) fn open(
        &self,
        version: Version,
        chain_of: impl FnOnce(&Description) -> Result<ChainParams>,
    ) -> Result<(Committed, EntryPlace), Unopened> {
        let since = self.protection.removals();
        let snapshot = self.sources.manager.newest_through(version);
        let snapshot = snapshot.filter(|_| Need::Read.has_room(0)).ok_or(Unopened::NotIndexed)?;
        let chain = chain_of(&snapshot).map_err(|_| Unopened::NotIndexed)?;
        let (past, roots, record) = PastVersion::open(&self.sources, version, snapshot, chain)?;
        let past = Arc::new(past);
        if let Some(hold) = self.protection.watch_over(&past, since) {
            past.hold_files(hold).map_err(|_| Unopened::NotIndexed)?;
        }
        let head = &past.runs.last().ok_or(Unopened::NotIndexed)?.head;
        let stores = (0..).zip(roots).zip(&head.stores).map(|((number, root), store)| {
            (store.name.as_str().into(), Box::new(PastStore::new(past.clone(), number, root)) as _)
        });
        let (stores, app_hash) = (Stores::Past(stores.collect()), record.app_hash);
        let place = EntryPlace { segment: head.segment_of(version).into(), span: record.entry };
        let time = match version == past.snapshot.version {
            true if past.snapshot.time.is_some() => BlockTime::Known(past.snapshot.time),
            // The view does not keep this entry from being pruned.
            true => BlockTime::Known(past.logged_time(&record).map_err(|_| Unopened::NotIndexed)?),
            false => {
                // As for its stores: a panic can leave only its caches behind.
                let past = AssertUnwindSafe(past);
                BlockTime::Logged(Box::new(move || past.logged_time(&record)))
            }
        };
        Ok((Committed { version, chain, app_hash, time, stores }, place))
    }
}
