//! Writes a dump in one pass: the file that `<app>d snapshots dump` makes.
//!
//! A dump starts with the hashes of its chunks, which are known last. So the chunks go to their
//! final place after a gap, and the start of the gzip stream is then padded to fill that gap.

use std::{
    fs::File,
    io::{self, BufWriter, Seek, SeekFrom, Write},
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
    thread::{self, JoinHandle},
};

use flate2::{Compression, Crc, CrcWriter, GzBuilder, write::DeflateEncoder};
use memiavl::state_sync::Metadata;
use prost::Message;
use tempfile::NamedTempFile;

const CHUNK_LEN: usize = 10_000_000;
const BUFFER: usize = 2 << 20;
// Room for the hashes of 19 GB of chunks, and of a further kilobyte for each key.
const LEAST_GAP: u64 = 64 << 10;
const KEYS_PER_BYTE_OF_GAP: u64 = 256;
// A dump that is not this many times as long as the gap is copied, and so has no padding.
const LEAST_GAPS: u64 = 128;
const EMPTY_DEFLATE_BLOCK: [u8; 5] = [0, 0, 0, 0xff, 0xff];

/// The SDK's `_snapshot`.
#[derive(Message)]
struct Snapshot {
    #[prost(uint64, tag = "1")]
    height: u64,
    #[prost(uint32, tag = "2")]
    format: u32,
    #[prost(uint64, tag = "3")]
    chunks: u64,
    #[prost(bytes = "vec", tag = "4")]
    hash: Vec<u8>,
    #[prost(message, required, tag = "5")]
    metadata: ChunkHashes,
}

#[derive(Message)]
struct ChunkHashes {
    #[prost(bytes = "vec", repeated, tag = "1")]
    hashes: Vec<Vec<u8>>,
}

/// Takes the stream of an `Exporter`. Its file has no name yet, so a killed export leaves nothing.
pub struct DumpFile {
    tar: tar::Builder<CrcWriter<DeflateEncoder<BufWriter<File>>>>,
    gap: u64,
    chunk: Vec<u8>,
    chunks: usize,
    early_sync: Option<JoinHandle<io::Result<()>>>,
}

impl DumpFile {
    pub fn create_in(dir: &Path, keys: u64) -> io::Result<Self> {
        let mut file = os::create_unnamed(dir).or_else(|_| tempfile::tempfile_in(dir))?;
        let gap = file.seek(SeekFrom::Start(LEAST_GAP + keys / KEYS_PER_BYTE_OF_GAP))?;
        // The chunks are compressed already.
        let stored =
            DeflateEncoder::new(BufWriter::with_capacity(BUFFER, file), Compression::none());
        Ok(Self {
            tar: tar::Builder::new(CrcWriter::new(stored)),
            gap,
            chunk: Vec::new(),
            chunks: 0,
            early_sync: None,
        })
    }

    fn end_chunk(&mut self) -> io::Result<()> {
        append(&mut self.tar, &self.chunks.to_string(), &self.chunk)?;
        self.chunks += 1;
        self.chunk.clear();
        Ok(())
    }

    /// Lets the disk work meanwhile, so that the last sync has little left to do.
    fn sync_early(&mut self) -> io::Result<()> {
        if self.early_sync.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait_for_sync()?;
            let file = self.tar.get_ref().get_ref().get_ref().get_ref().try_clone()?;
            let sync = move || file.sync_data().map(|()| os::drop_from_cache(&file));
            self.early_sync = thread::Builder::new().spawn(sync).ok();
        }
        Ok(())
    }

    /// A later sync would not report its failure again.
    fn wait_for_sync(&mut self) -> io::Result<()> {
        let Some(thread) = self.early_sync.take() else { return Ok(()) };
        thread.join().map_err(|_| io::Error::other("the thread that syncs has panicked"))?
    }

    /// The whole dump, synced, under a temporary name in `dir`.
    pub fn finish(mut self, metadata: &Metadata, dir: &Path) -> io::Result<NamedTempFile> {
        if !self.chunk.is_empty() {
            self.end_chunk()?;
        }
        self.wait_for_sync()?;
        let (rest, first_entry, mut crc) =
            (self.tar.into_inner()?, first_entry(metadata)?, Crc::new());
        crc.update(&first_entry);
        crc.combine(rest.crc());
        let mut file = rest.into_inner().finish()?.into_inner()?;
        file.write_all([crc.sum(), crc.amount()].map(u32::to_le_bytes).as_flattened())?;

        let start = gzip_start(&first_entry, 0)?;
        if let Some(padding) = (self.gap as usize).checked_sub(start.len())
            && file.stream_position()? >= LEAST_GAPS * self.gap
        {
            file.write_all_at(&gzip_start(&first_entry, padding)?, 0)?;
            file.sync_all()?;
            let link = |path: &Path| os::name(&file, path).and_then(|()| file.try_clone());
            if let Ok(named) = tempfile::Builder::new().make_in(dir, link) {
                named.as_file().sync_all()?;
                return Ok(named);
            }
        }
        let mut copy = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(dir)?;
        copy.write_all(&start)?;
        file.seek(SeekFrom::Start(self.gap))?;
        io::copy(&mut file, copy.as_file_mut())?;
        copy.as_file().sync_all()?;
        Ok(copy)
    }
}

impl Write for DumpFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(CHUNK_LEN - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..len]);
        if self.chunk.len() == CHUNK_LEN {
            self.end_chunk()?;
            self.sync_early()?;
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append(tar: &mut tar::Builder<impl Write>, name: &str, bytes: &[u8]) -> io::Result<()> {
    let mut header = tar::Header::new_ustar();
    header.set_mode(0o644);
    header.set_size(bytes.len() as u64);
    tar.append_data(&mut header, name, bytes)
}

fn first_entry(metadata: &Metadata) -> io::Result<Vec<u8>> {
    let hashes = metadata.chunk_hashes.iter().map(|hash| hash.as_bytes().to_vec()).collect();
    let snapshot = Snapshot {
        height: metadata.version.into(),
        format: metadata.format,
        chunks: metadata.chunk_hashes.len() as u64,
        hash: metadata.hash.as_bytes().to_vec(),
        metadata: ChunkHashes { hashes },
    };
    let mut tar = tar::Builder::new(Vec::new());
    append(&mut tar, "_snapshot", &snapshot.encode_to_vec())?;
    Ok(tar.get_ref().clone())
}

/// A gzip stream that holds `content`, and goes on. `padding` makes it that many bytes longer.
fn gzip_start(content: &[u8], padding: usize) -> io::Result<Vec<u8>> {
    let (blocks, odd) = (padding / EMPTY_DEFLATE_BLOCK.len(), padding % EMPTY_DEFLATE_BLOCK.len());
    let mut gzip = GzBuilder::new().comment(" ".repeat(odd)).write(Vec::new(), Compression::none());
    gzip.write_all(content)?;
    gzip.flush()?;
    Ok([gzip.get_ref(), &EMPTY_DEFLATE_BLOCK.repeat(blocks)[..]].concat())
}

#[cfg(target_os = "linux")]
mod os {
    use std::{fs::File, io, os::fd::AsRawFd, path::Path};

    use rustix::fs::{self, Advice, AtFlags, CWD, OFlags};

    pub fn create_unnamed(dir: &Path) -> io::Result<File> {
        Ok(fs::open(dir, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, 0o666.into())?.into())
    }

    pub fn name(file: &File, path: &Path) -> io::Result<()> {
        let unnamed = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(fs::linkat(CWD, unnamed, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    /// A node that runs beside the export has more use for the memory.
    pub fn drop_from_cache(file: &File) {
        let _ = fs::fadvise(file, 0, None, Advice::DontNeed);
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use std::{fs::File, io, path::Path};

    pub fn create_unnamed(_: &Path) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn name(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn drop_from_cache(_: &File) {}
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use memiavl::{Db, Options, state_sync::Exporter};

    use super::*;

    fn gunzip(bytes: &[u8]) -> Vec<u8> {
        let mut plain = Vec::new();
        flate2::read::GzDecoder::new(bytes).read_to_end(&mut plain).unwrap();
        plain
    }

    #[test]
    fn dump_has_the_librarys_files_whether_it_is_padded_or_copied() {
        let (dir, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let mut db =
            Db::open(&dir, Options::default().create_if_missing(true).stores(["a"])).unwrap();
        // Only the length of the stream, and the number of hashes, decide the way.
        for (len, more_hashes, is_padded) in
            [(1, 0, false), (CHUNK_LEN, 0, true), (CHUNK_LEN, 2000, false)]
        {
            let (mut value, mut block) = (vec![0; len], db.fork());
            fastrand::Rng::with_seed(1).fill(&mut value);
            block.set("a", "key", value).unwrap();
            db.commit(block).unwrap();
            let (stream, mut metadata) = Exporter::new(db.view(), Vec::new()).finish().unwrap();
            let mut expected = Vec::new();
            metadata.write_archive(&stream[..], &mut expected).unwrap();
            let mut expected = gunzip(&expected);
            let old_start = first_entry(&metadata).unwrap().len();
            if more_hashes > 0 {
                metadata.chunk_hashes.extend(vec![metadata.hash; more_hashes]);
                expected.splice(..old_start, first_entry(&metadata).unwrap());
            }

            let mut file = DumpFile::create_in(out.path(), 0).unwrap();
            file.write_all(&stream).unwrap();
            assert_eq!(out.path().read_dir().unwrap().count(), 0);
            let dump = std::fs::read(file.finish(&metadata, out.path()).unwrap()).unwrap();
            assert!(gunzip(&dump) == expected, "{len} {more_hashes}");
            let has_padding = dump.len() > expected.len() + LEAST_GAP as usize / 2;
            assert_eq!(has_padding, is_padded && cfg!(target_os = "linux"));
        }
    }

    #[test]
    fn padding_has_exactly_its_length() {
        let len = |padding| gzip_start(b"content", padding).unwrap().len();
        (0..12).for_each(|padding| assert_eq!(len(padding), len(0) + padding));
    }
}
