//! Reads the archive of `<app>d snapshots dump`, gzipped or not, from start to end.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::GzDecoder;
use snapshot_format::{Version, state_sync::SNAPSHOT_FILE};

use super::chunks::{CheckedChunks, decode_snapshot, read_chunk, unreadable};
use crate::{Error, Result, limits::within};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
// Archivers add a few entries of their own for each file.
const MAX_ENTRIES_PER_FILE: usize = 16;
// They also pad the end, by far less than this.
const MAX_PADDING: u64 = 16 << 20;

/// Hands `work` the height and the checked chunks.
pub(super) fn read_archive<T>(
    mut raw: impl Read,
    work: impl FnOnce(Version, &mut dyn Read) -> Result<T>,
) -> Result<T> {
    let mut start = Vec::new();
    raw.by_ref().take(2).read_to_end(&mut start).map_err(unreadable)?;
    if start.is_empty() {
        return Err(Error::invalid_stream("it is empty"));
    }
    let raw = BufReader::new(start.as_slice().chain(raw));
    let is_zipped = start == GZIP_MAGIC;
    let plain: Box<dyn Read> = match is_zipped {
        true => Box::new(Members(Some(GzDecoder::new(raw)))),
        false => Box::new(raw),
    };
    let mut archive = tar::Archive::new(plain);
    // Raw, because the reader would hold a long name of any claimed size in memory.
    let mut entries = archive.entries().map_err(unreadable)?.raw(true);
    let snapshot = next_file(&mut entries, SNAPSHOT_FILE, true)?
        .ok_or_else(|| Error::invalid_stream(format!("the archive has no {SNAPSHOT_FILE}")))?;
    let (version, snapshot) = decode_snapshot(&snapshot)?;
    let chunks = snapshot.metadata.chunk_hashes.len();
    let mut next_chunk = |index: usize| next_file(&mut entries, &index.to_string(), index < chunks);
    let done = work(version, &mut CheckedChunks::new(Some(snapshot), &mut next_chunk))?;
    // Nothing but gzip's checksum, at the very end, covers the height.
    let mut padding = archive.into_inner().take(MAX_PADDING + 1);
    let actual = io::copy(&mut padding, &mut io::sink()).map_err(unreadable)?;
    if is_zipped {
        within("the padding at the end of the archive", actual, MAX_PADDING)?;
    }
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
            let cause = error.to_string().escape_debug().to_string();
            Error::invalid_stream(format!(
                "it is not a whole .tar or .tar.gz archive ({cause:.80})"
            ))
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

/// The members of a gzip file. Unlike `MultiGzDecoder` it allows for the zeros that BSD's tar adds.
struct Members<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let len = member.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let has_more = member.get_mut().fill_buf()?.starts_with(&GZIP_MAGIC[..1]);
            self.0 = self.0.take().filter(|_| has_more).map(|it| GzDecoder::new(it.into_inner()));
        }
        Ok(0)
    }
}
