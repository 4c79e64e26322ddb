//! Tells a torn write, which is cut, from corruption, which is refused.

use std::{collections::BTreeSet, fmt};

use snapshot_format::{
    Version,
    control::WriterMarker,
    log::{Dialect, Entry},
    seal::{SEAL_TAG, Seal, WRITER_OFFSET},
    wire::take_uvarint,
};

use super::{Log, Position, Segment, read_from};
use crate::{Error, Result};

/// What stands where an entry should.
pub(super) enum Damage {
    Incomplete,
    Checksum,
    Unsealed,
    /// The sealed entry of this other version.
    Misplaced(Version),
    /// The segment ends, and the next one starts at this version.
    Gap(u64),
    /// The log ends.
    Missing,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Incomplete => f.write_str("is cut short"),
            Self::Checksum => f.write_str("does not match its checksum"),
            Self::Unsealed => f.write_str("has no seal"),
            Self::Misplaced(version) => write!(f, "is sealed as version {version}"),
            Self::Gap(next) => {
                write!(f, "is not there, and the next segment starts at version {next}")
            }
            Self::Missing => f.write_str("is not there"),
        }
    }
}

/// All that tells whether the entry at one place can be trusted, and what its damage means.
pub(super) struct Evidence<'a> {
    pub log: &'a Log,
    pub marker: Option<WriterMarker>,
    /// The first version that the reader's caller wants. A snapshot holds the earlier ones.
    pub from: u64,
    pub position: &'a Position,
    /// The entry, or the start of an incomplete one.
    pub buffer: &'a [u8],
    /// Whether a non-empty entry of Go's has come since the last sealed one.
    pub go_has_written: bool,
    /// Who has sealed that one.
    pub last_writer: Option<u64>,
}

impl Evidence<'_> {
    /// Go reads a zero byte as an empty block, and a power cut leaves zeros.
    pub(super) fn must_be_sealed(&self) -> bool {
        self.marker.is_some_and(|marker| {
            let (version, synced) = (self.position.version, u64::from(marker.synced));
            let only_zeros = self.buffer.is_empty() && !self.go_has_written;
            (marker.open_writer.is_some() && version > synced)
                || (marker.sealed && version == synced && only_zeros)
        })
    }

    /// An entry of Go's after ours voids what the marker says, so garbage must not pass for one.
    pub(super) fn is_garbage_after_our_entries(&self) -> bool {
        self.marker.is_some() && !self.go_has_written && !is_go_entry(self.buffer)
    }

    /// Whether the entry here was synced once. If Go has written since, it may have rolled back.
    fn was_synced(&self) -> bool {
        self.marker.is_some_and(|marker| {
            self.position.version <= marker.synced.into() && !(marker.sealed && self.go_has_written)
        })
    }

    pub(super) fn ends_too_early(&self) -> bool {
        self.was_synced()
            && self.marker.is_some_and(|marker| marker.sealed && self.from <= marker.synced.into())
    }

    /// Describes a torn write, or returns the error that corruption is.
    pub(super) fn judge(&self, damage: &Damage) -> Result<String> {
        let place = &self.position;
        let found =
            format!("the entry of version {} at offset {} {damage}", place.version, place.offset);
        let refuse =
            |why: &str| Err(Error::corrupt(&place.segment.path, format!("{found}, {why}")));
        let lost = "though it had been synced; run `memiavl repair`, or restore from a backup";
        if matches!(damage, Damage::Missing)
            && place.version > 1
            && self.marker.is_some_and(|marker| marker.open_writer.is_none())
        {
            let last = place.version - 1;
            return refuse(&format!(
                "{lost}; if Go MemIAVL has rolled it back, run `memiavl rollback` to version {last}"
            ));
        }
        if self.was_synced() || (matches!(damage, Damage::Gap(_)) && !place.segment.path.exists()) {
            return refuse(lost);
        }
        let later = self.log.segments_after(&place.segment)?;
        // Only what a snapshot holds is packed.
        if later.iter().chain([&place.segment]).any(Segment::is_packed) {
            return refuse(lost);
        }
        if let Some(WriterMarker { open_writer: Some(writer), .. }) = self.marker {
            let rest = read_from(&place.segment.path, place.offset)?;
            if matches!(damage, Damage::Unsealed) && is_go_log(&rest) {
                return refuse(
                    "so Go MemIAVL seems to have continued after memiavl crashed; `memiavl repair` accepts its entries",
                );
            }
            // The marker may be older than the log, so the entries name the writers too.
            let mut writers = BTreeSet::from_iter(self.last_writer.into_iter().chain([writer]));
            let mut synced = synced_according_to(&rest, &writers);
            for segment in &later {
                let bytes = read_from(&segment.path, 0)?;
                writers.extend(take_entry(&mut &bytes[..]).map(|first| first.writer));
                synced = synced.max(synced_according_to(&bytes, &writers));
            }
            // A snapshot is published only once the log is synced through it.
            if place.version <= synced.into() || place.version < self.from {
                return refuse(lost);
            }
        } else {
            let may_be_ours = self.marker.is_none() && self.buffer.first() == Some(&SEAL_TAG);
            if !matches!(damage, Damage::Incomplete) || may_be_ours || !later.is_empty() {
                return refuse(
                    "and an interrupted write cannot have caused that; run `memiavl repair`, or restore from a backup",
                );
            }
        }
        Ok(format!("{}: {found}", place.segment.path.display()))
    }
}

/// The last version that any intact seal of these writers in `bytes` calls synced.
/// Lengths cannot be trusted past damage, so the seals are found by the writer's number.
fn synced_according_to(bytes: &[u8], writers: &BTreeSet<u64>) -> Version {
    let synced_by = |writer: &u64| {
        let number = writer.to_le_bytes();
        let starts = memchr::memmem::find_iter(bytes, &number)
            .filter_map(|found| found.checked_sub(WRITER_OFFSET));
        let seals = starts.filter_map(|start| Seal::decode_unframed(&bytes[start..]));
        seals.map(|(seal, _)| seal.synced).max()
    };
    writers.iter().filter_map(synced_by).max().unwrap_or(0)
}

/// Whether `bytes` are well-formed entries of Go's, not all of them empty, but for a torn last one.
pub(crate) fn is_go_log(mut bytes: &[u8]) -> bool {
    let mut has_content = false;
    while let Some(entry) =
        take_uvarint(&mut bytes).and_then(|len| bytes.split_off(..usize::try_from(len).ok()?))
    {
        if !is_go_entry(entry) {
            return false;
        }
        has_content |= !entry.is_empty();
    }
    has_content
}

fn is_go_entry(bytes: &[u8]) -> bool {
    let is_well_formed = |entry: Entry<'_>| {
        // Go would write nothing for an empty block.
        bytes.is_empty() == (entry.upgrades.is_empty() && entry.change_sets.is_empty())
            && entry.upgrades.iter().all(|upgrade| !upgrade.name.is_empty())
            && entry
                .change_sets
                .into_iter()
                .all(|(name, mut changes)| !name.is_empty() && changes.all(|change| change.is_ok()))
    };
    bytes.first() != Some(&SEAL_TAG)
        && Entry::decode(bytes, Dialect::Cronos).is_ok_and(is_well_formed)
}

/// Takes a whole sealed entry off the front of `bytes`, or nothing.
pub(crate) fn take_entry(bytes: &mut &[u8]) -> Option<Seal> {
    let mut rest = *bytes;
    let len = usize::try_from(take_uvarint(&mut rest)?).ok()?;
    let seal = Seal::decode(rest.split_off(..len)?).ok()??;
    *bytes = rest;
    Some(seal)
}
