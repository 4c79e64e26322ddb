//! Reads the file of `<app>d snapshots dump` from start to end.

use std::io::Read;

use snapshot_format::state_sync::SNAPSHOT_FILE;

use super::chunks::{CheckedChunks, Heading, decode_snapshot, read_chunk, unreadable};
use crate::{Error, Result, transfer::tar_stream::TarStream};

// Archivers add a few entries of their own for each file.
const MAX_ENTRIES_PER_FILE: usize = 16;

/// Hands `work` the heading and the checked chunks.
pub(super) fn read_dump<T>(
    stream: TarStream<'_>,
    threads: bool,
    work: impl FnOnce(Heading, &mut dyn Read) -> Result<T>,
) -> Result<T> {
    if stream.start().is_empty() && stream.failure_at_start().is_none() {
        return Err(Error::invalid_stream("it is empty"));
    }
    let mut tar = tar::Archive::new(stream);
    // Raw, because the reader would hold a long name of any claimed size in memory.
    let mut entries = tar.entries().map_err(unreadable)?.raw(true);
    let snapshot = next_file(&mut entries, SNAPSHOT_FILE, true)?
        .ok_or_else(|| Error::invalid_stream(format!("the archive has no {SNAPSHOT_FILE}")))?;
    let (heading, snapshot) = decode_snapshot(&snapshot)?;
    let chunks = snapshot.metadata.chunk_hashes.len();
    let mut next_chunk = |index: usize| next_file(&mut entries, &index.to_string(), index < chunks);
    let done = work(heading, &mut CheckedChunks::new(Some(snapshot), &mut next_chunk, threads))?;
    // Nothing but the checksum of the compression covers the height.
    tar.into_inner().finish(unreadable)?;
    Ok(done)
}

fn next_file(
    entries: &mut tar::Entries<'_, impl Read>,
    wanted: &str,
    is_due: bool,
) -> Result<Option<Vec<u8>>> {
    for _ in 0..MAX_ENTRIES_PER_FILE {
        let Some(entry) = entries.next() else { return Ok(None) };
        let entry = entry.map_err(|error| {
            error.downcast().unwrap_or_else(|error| {
                let cause = error.to_string().escape_debug().to_string();
                Error::invalid_stream(format!("it is not a whole tar archive ({cause:.80})"))
            })
        })?;
        let path = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let name = path.rsplit('/').next().unwrap_or_default();
        let is_file = entry.header().entry_type().is_file() && !name.starts_with('.');
        if is_file && name != wanted {
            let advice = "if it was repacked, unpack it and name the directory";
            return Err(Error::invalid_stream(format!(
                "the archive has {name:?} where {wanted:?} belongs; {advice}"
            )));
        }
        let len = entry.size();
        let bytes = read_chunk(entry)?;
        if (bytes.len() as u64) < len {
            return Err(Error::invalid_stream(format!("it is cut short in the file {name:?}")));
        }
        if is_file {
            return Ok(Some(bytes));
        }
    }
    match is_due {
        true => Err(Error::invalid_stream(format!(
            "{wanted:?} is not among the next {MAX_ENTRIES_PER_FILE} entries of the archive; unpack it and name the directory"
        ))),
        false => Ok(None),
    }
}
