//! The compressed stream as chunks with hashes, and as the archive of `<app>d snapshots dump`.

use std::io::{self, Read, Write};

use flate2::{Compression, write::GzEncoder};
use prost::Message;
use sha2::{Digest, Sha256};
use snapshot_format::{
    Hash, Version,
    state_sync::{CHUNK_LEN, ChunkHashes, FORMAT, FORMATS, SNAPSHOT_FILE, Snapshot},
};

use crate::{Error, Result, limits::narrow, task::share_out};

// Several times what the SDK writes.
const MAX_CHUNK_LEN: u64 = 64_000_000;
// Enough for a terabyte of chunks. Decoding can multiply it by twelve.
const MAX_SNAPSHOT_LEN: u64 = 4_000_000;

/// What a node must know of a stream to offer it to its peers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The version of the state.
    pub version: Version,
    /// The length of the stream.
    pub bytes: u64,
    /// The hash of the stream.
    pub hash: Hash,
    /// The hash of each 10,000,000 bytes of it.
    pub chunk_hashes: Vec<Hash>,
    /// The format that an archive of it names: 3, unless you set 1 or 2 for an older node.
    /// The stream is the same in all three.
    pub format: u32,
}

impl Metadata {
    /// Packs the stream into the `.tar.gz` that `<app>d snapshots load` takes. The hashes come
    /// first in it, which is why the stream must be kept somewhere until they are known.
    pub fn write_archive(&self, mut stream: impl Read, out: impl Write) -> Result<()> {
        if !FORMATS.contains(&self.format) {
            return Err(Error::invalid_options(format!(
                "the state-sync format must be 1 to {FORMAT}, not {}",
                self.format
            )));
        }
        let snapshot = Snapshot {
            height: self.version.into(),
            format: self.format,
            chunks: narrow("the number of chunks", self.chunk_hashes.len() as u64)?,
            hash: self.hash.as_bytes().to_vec(),
            metadata: ChunkHashes {
                chunk_hashes: self
                    .chunk_hashes
                    .iter()
                    .map(|hash| hash.as_bytes().to_vec())
                    .collect(),
            },
        };
        let pack = || {
            // The chunks are compressed already.
            let mut tar = tar::Builder::new(GzEncoder::new(out, Compression::none()));
            let mut add = |name: &str, bytes: &[u8]| {
                let mut header = tar::Header::new_ustar();
                header.set_mode(0o644);
                header.set_size(bytes.len() as u64);
                tar.append_data(&mut header, name, bytes)
            };
            add(SNAPSHOT_FILE, &snapshot.encode_to_vec())?;
            let mut chunk = Vec::new();
            for (index, hash) in self.chunk_hashes.iter().enumerate() {
                chunk.clear();
                stream.by_ref().take(CHUNK_LEN as u64).read_to_end(&mut chunk)?;
                if Sha256::digest(&chunk)[..] != hash.as_bytes()[..] {
                    return Err(io::Error::other("the stream is not the one that was exported"));
                }
                add(&index.to_string(), &chunk)?;
            }
            tar.into_inner()?.finish()?.flush()
        };
        pack().map_err(Error::stream_output)
    }
}

/// Hashes what passes through, as a whole and chunk by chunk.
pub(super) struct ChunkHasher<W> {
    out: W,
    bytes: u64,
    whole: Sha256,
    chunk: Sha256,
    chunk_hashes: Vec<Hash>,
}

fn take_hash(hasher: &mut Sha256) -> Hash {
    <[u8; 32]>::from(hasher.finalize_reset()).into()
}

impl<W> ChunkHasher<W> {
    pub(super) fn new(out: W) -> Self {
        Self { out, bytes: 0, whole: Sha256::new(), chunk: Sha256::new(), chunk_hashes: Vec::new() }
    }

    #[expect(clippy::cast_possible_truncation, reason = "the remainder is below CHUNK_LEN")]
    fn in_chunk(&self) -> usize {
        (self.bytes % CHUNK_LEN as u64) as usize
    }

    pub(super) fn finish(mut self, version: Version) -> (W, Metadata) {
        if self.in_chunk() > 0 {
            self.chunk_hashes.push(take_hash(&mut self.chunk));
        }
        (
            self.out,
            Metadata {
                version,
                bytes: self.bytes,
                hash: take_hash(&mut self.whole),
                chunk_hashes: self.chunk_hashes,
                format: FORMAT,
            },
        )
    }
}

impl<W: Write> Write for ChunkHasher<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.out.write(&bytes[..bytes.len().min(CHUNK_LEN - self.in_chunk())])?;
        self.whole.update(&bytes[..len]);
        self.chunk.update(&bytes[..len]);
        self.bytes += len as u64;
        if len > 0 && self.in_chunk() == 0 {
            self.chunk_hashes.push(take_hash(&mut self.chunk));
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Gives the next chunk's bytes, if there is one more.
pub(super) type NextChunk<'a> = &'a mut dyn FnMut(usize) -> Result<Option<Vec<u8>>>;

/// Reads chunks end to end, and passes on none before its hash is checked.
pub(super) struct CheckedChunks<'a> {
    next: NextChunk<'a>,
    /// A node's own chunk directory comes without hashes.
    snapshot: Option<Snapshot>,
    count: usize,
    whole: Sha256,
    current: io::Cursor<Vec<u8>>,
    threads: bool,
}

impl<'a> CheckedChunks<'a> {
    pub(super) fn new(snapshot: Option<Snapshot>, next: NextChunk<'a>, threads: bool) -> Self {
        let (whole, current) = Default::default();
        Self { next, snapshot, count: 0, whole, current, threads }
    }

    fn advance(&mut self) -> Result<bool> {
        let (index, chunk) = (self.count, (self.next)(self.count)?);
        if let Some(snapshot) = &self.snapshot {
            let flaw = match (&chunk, snapshot.metadata.chunk_hashes.get(index)) {
                (Some(chunk), Some(hash)) => {
                    let threads = self.threads && chunk.len() >= CHUNK_LEN;
                    let (whole, own) = (&mut [&mut self.whole], || Sha256::digest(chunk));
                    let found = share_out(threads, whole, |whole| whole.update(chunk), own);
                    (found[..] != hash[..])
                        .then(|| format!("chunk {index} does not match its hash"))
                }
                (Some(_), None) => Some(format!("it has more than its {index} chunks")),
                (None, Some(_)) => Some(format!("chunk {index} of {} is missing", snapshot.chunks)),
                (None, None) => (self.whole.clone().finalize()[..] != snapshot.hash[..])
                    .then(|| "the chunks do not match the snapshot's hash".into()),
            };
            flaw.map_or(Ok(()), |flaw| Err(Error::invalid_stream(flaw)))?;
        }
        let Some(chunk) = chunk else { return Ok(false) };
        (self.current, self.count) = (io::Cursor::new(chunk), index + 1);
        Ok(true)
    }
}

impl Read for CheckedChunks<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.current.read(buffer)?;
            if len > 0 || buffer.is_empty() || !self.advance().map_err(io::Error::other)? {
                return Ok(len);
            }
        }
    }
}

/// Our own errors come back out of the readers that they went through.
pub(super) fn unreadable(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::invalid_stream("it is cut short"),
        // These are faults of the machine, and the snapshot may be sound.
        kind if kind == io::ErrorKind::OutOfMemory || error.raw_os_error().is_some() => {
            Error::Io { action: "read", path: "the state-sync snapshot".into(), cause: error }
        }
        _ => Error::invalid_stream(error),
    })
}

pub(super) fn read_chunk(file: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match file.take(MAX_CHUNK_LEN + 1).read_to_end(&mut bytes).map_err(unreadable)? as u64 {
        actual if actual > MAX_CHUNK_LEN => {
            Err(Error::Limit { what: "the size of a state-sync chunk", actual, max: MAX_CHUNK_LEN })
        }
        _ => Ok(bytes),
    }
}

/// What a snapshot tells before its first item.
#[derive(Clone, Copy)]
pub(super) struct Heading {
    pub version: Version,
    /// Bare chunks do not tell it.
    pub format: Option<u32>,
}

/// Reads and checks the `_snapshot` file.
pub(super) fn decode_snapshot(bytes: &[u8]) -> Result<(Heading, Snapshot)> {
    if bytes.len() as u64 > MAX_SNAPSHOT_LEN {
        let (actual, max) = (bytes.len() as u64, MAX_SNAPSHOT_LEN);
        return Err(Error::Limit { what: "the size of _snapshot", actual, max });
    }
    let snapshot = Snapshot::decode(bytes)
        .map_err(|error| Error::invalid_stream(format!("{SNAPSHOT_FILE}: {error}")))?;
    if !FORMATS.contains(&snapshot.format) {
        return Err(Error::invalid_stream(format!(
            "it has format {}, and only formats 1 to {FORMAT} can be read",
            snapshot.format
        )));
    }
    if snapshot.chunks as usize != snapshot.metadata.chunk_hashes.len() {
        return Err(Error::invalid_stream(format!(
            "{SNAPSHOT_FILE} does not have one hash for each of its {} chunks",
            snapshot.chunks
        )));
    }
    let version = narrow("the height of the snapshot", snapshot.height)?;
    Ok((Heading { version, format: Some(snapshot.format) }, snapshot))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stream_has_a_second_chunk_only_once_it_is_past_the_first() {
        for len in [CHUNK_LEN, CHUNK_LEN + 1] {
            let (stream, mut hasher) = (vec![7; len], ChunkHasher::new(io::sink()));
            hasher.write_all(&stream).unwrap();
            let expected =
                stream.chunks(CHUNK_LEN).map(|chunk| crate::sha::digest(&[chunk]).into());
            assert_eq!(hasher.finish(1).1.chunk_hashes, expected.collect::<Vec<Hash>>());
        }
    }
}
