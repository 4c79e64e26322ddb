//! Copies the blocks between the snapshot and the cloned version.
//!
//! It goes entry by entry, because a segment may be packed, and may begin with a genesis block of
//! the size of the state.

use std::path::Path;

use snapshot_format::{control::WriterMarker, wire::put_uvarint};

use super::Origin;
use crate::{
    Options, Result,
    directory::Inventory,
    disk::{self, Appender},
    wal::{Log, MARKER},
};

const BUFFER_BYTES: usize = 1 << 20;

/// Replaces the log in `staged`, and returns its size. It does not sync the new names.
pub(super) fn copy(
    inventory: &Inventory,
    origin: &Origin,
    staged: &Path,
    options: &Options,
) -> Result<u64> {
    let (base, initial_version) = (origin.snapshot.version, origin.snapshot.initial_version);
    let log = Log::new(staged, initial_version);
    disk::remove_all(&staged.join(MARKER))?;
    disk::remove_all(&log.dir)?;
    disk::create_dir(&log.dir)?;
    if origin.version == base {
        // Go takes a log without segments to start at index 1.
        if log.after(base) > log.first_version.into() {
            disk::write_new(&log.segment_for(log.after(base)).path, &[])?;
        }
        return Ok(0);
    }

    let mut reader = inventory.reader_after(&Log::new(inventory.db(), initial_version), base)?;
    let (mut total, mut sealed, mut buffer) = (0, false, Vec::new());
    while reader.next_version() <= origin.version.into() {
        let segment = Appender::create(&log.segment_for(reader.next_version()).path)?;
        let start = total;
        loop {
            let Some(entry) = reader.next()? else {
                return Err(inventory.unavailable(origin.version)?);
            };
            sealed = entry.seal.is_some();
            let before = buffer.len();
            put_uvarint(&mut buffer, entry.bytes.len() as u64);
            total += (buffer.len() - before + entry.bytes.len()) as u64;
            let is_last =
                entry.version == origin.version || total - start >= options.log_segment_bytes;
            if is_last || buffer.len() + entry.bytes.len() > BUFFER_BYTES {
                segment.append(&buffer)?;
                segment.append(entry.bytes)?;
                buffer.clear();
            } else {
                buffer.extend_from_slice(entry.bytes);
            }
            if is_last {
                break;
            }
        }
        segment.sync()?;
    }
    if sealed {
        log.set_marker(WriterMarker { synced: origin.version, sealed, open_writer: None })?;
    }
    Ok(total)
}
