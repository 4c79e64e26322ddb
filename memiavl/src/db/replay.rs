//! Applies log entries to a state.

use snapshot_format::{FormatError, Version, seal::Seal};

use crate::{
    Error, Result, Stage,
    compaction::compact_above,
    limits::check_pair,
    progress::Observer,
    simulation::{self, Threshold},
    state::{OpenBlock, State},
    wal::{LogEntry, LogReader},
};

// Blocks are applied in place to one open layer, where overwritten values pile up.
const COMPACT_ABOVE_BYTES: Threshold<u64> = Threshold::new("replayed bytes", 512 << 20, 8000);

#[derive(Clone)]
pub(crate) struct Replayed {
    pub state: State,
    /// The first of the last versions that no seal vouches for.
    pub unverified_from: Option<Version>,
}

impl Replayed {
    pub(crate) fn new(state: State) -> Self {
        Self { state, unverified_from: None }
    }

    /// Goes on to `until`, or to the end of the log. Hashes only where a run of sealed entries
    /// ends: the app hash there covers all before it.
    pub(crate) fn replay(
        self,
        log: &mut LogReader,
        until: Option<Version>,
        observer: &Observer,
    ) -> Result<Self> {
        let Self { state: start, mut unverified_from } = self;
        let total = if observer.is_listening() { log.bytes_read + log.bytes_left()? } else { 0 };
        let mut block = OpenBlock::after(&start);
        let (mut unchecked_seal, mut compact_at) = (None, COMPACT_ABOVE_BYTES.get());
        let log_dir = log.dir().to_owned();
        let seal_block = |block: OpenBlock, seal: Option<Seal>| {
            let state = block.seal()?;
            match seal.filter(|seal| seal.app_hash != state.app_hash) {
                None => Ok(state),
                Some(Seal { version, app_hash, .. }) => Err(Error::corrupt(
                    &log_dir,
                    format!(
                        "replaying it from version {} gives app hash {} at version {version}, where {app_hash} was \
                         committed; `memiavl verify` shows whether the snapshot is damaged",
                        start.version, state.app_hash
                    ),
                )),
            }
        };

        while until.is_none_or(|until| block.parent_version < until)
            && let Some(entry) = log.next()?
        {
            if (entry.seal.is_none() && unchecked_seal.is_some()) || block.open_bytes() > compact_at
            {
                let mut state = seal_block(block, unchecked_seal)?;
                simulation::note("compaction during a replay");
                compact_above(&start, &mut state)?;
                compact_at = COMPACT_ABOVE_BYTES.get().max(state.memory_bytes());
                block = OpenBlock::after(&state);
            }
            apply(&mut block, &entry)?;
            unchecked_seal = entry.seal;
            unverified_from =
                entry.seal.is_none().then(|| unverified_from.unwrap_or(entry.version));
            observer.report(Stage::Replaying, log.bytes_read, total);
        }
        if block.parent_version == start.version {
            return Ok(Self { state: start, unverified_from });
        }
        Ok(Self { state: seal_block(block, unchecked_seal)?, unverified_from })
    }
}

fn apply(block: &mut OpenBlock, entry: &LogEntry<'_>) -> Result<()> {
    let unusable = |why: &dyn std::fmt::Display| {
        Error::corrupt(entry.path, format!("the entry of version {}: {why}", entry.version))
    };
    for upgrade in &entry.content.upgrades {
        block.upgrade(upgrade).map_err(|error| unusable(&error))?;
    }
    for &(name, changes) in &entry.content.change_sets {
        let position = block.position(name).map_err(|error| unusable(&error))?;
        let mut count = 0;
        for change in changes {
            let change = change.map_err(|error: FormatError| unusable(&error))?;
            check_pair(change.key, change.value.unwrap_or_default())
                .map_err(|error| unusable(&error))?;
            count += 1;
        }
        block.apply(position, changes, count)?;
    }
    block.advance()
}
