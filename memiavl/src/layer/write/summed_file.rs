use std::{path::Path, sync::Arc};

use snapshot_format::{
    Version,
    checksums::FileSum,
    full::{LeafRecord, write_pair},
};
use zerocopy::{Immutable, IntoBytes};

use crate::{
    Error, Result,
    disk::{self, Appender},
    error::{BoxResult, IoContext},
    layer::{byte_offset, file, next_index},
    memory::{CacheUse, Region, Stream},
    sha::Digest,
    task::{Stop, Task},
};

// Writes of whole huge pages let the page cache, and so later maps, use huge pages.
const CHUNK: usize = 2 << 20;

/// Where the bytes of one file go.
pub(crate) trait Output {
    fn len(&self) -> u64;

    fn write(&mut self, bytes: &[u8]) -> BoxResult<()>;

    /// Appends a record to a file of such records, and returns its index.
    #[inline(always)]
    fn push<T: IntoBytes + Immutable>(&mut self, record: &T) -> BoxResult<u32> {
        let index = next_index(self.len() / size_of::<T>() as u64)?;
        self.write(record.as_bytes())?;
        Ok(index)
    }
}

impl Output for Vec<u8> {
    #[inline(always)]
    fn len(&self) -> u64 {
        Vec::len(self) as u64
    }

    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> BoxResult<()> {
        self.extend_from_slice(bytes);
        Ok(())
    }
}

/// A new file that is buffered and summed as it is written.
pub(crate) struct SummedFile {
    /// Whether full chunks go to the kernel on another thread. It must clear and fill a fresh page
    /// for each, which can take longer than producing them.
    pub(super) threads: bool,
    /// Such a thread, and its chunk.
    appending: Option<(Task<()>, Arc<Vec<u8>>)>,
    file: Arc<Appender>,
    /// What the file holds already. Bytes that agree with it are not written again.
    adopted: Option<Stream>,
    buffer: Vec<u8>,
    /// With this much in the buffer, the file reaches the end of a chunk.
    buffer_limit: usize,
    crc: crc32fast::Hasher,
    flushed: u64,
}

impl Output for SummedFile {
    #[inline]
    fn len(&self) -> u64 {
        self.flushed + self.buffer.len() as u64
    }

    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) -> BoxResult<()> {
        if self.buffer.len() + bytes.len() >= self.buffer_limit {
            return Ok(self.write_across_chunks(bytes)?);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }
}

impl SummedFile {
    pub(in crate::layer) fn create(path: &Path) -> Result<Self> {
        Ok(Self::new(Appender::create(path)?, None))
    }

    /// Ends with the same bytes as [`create`](Self::create). As long as they are those of
    /// `original`, which nobody may change afterwards, the file is a hard link to it.
    pub(super) fn adopt(original: &Path, path: &Path) -> Result<Self> {
        if !disk::exists(original)? || !disk::hard_link_if_able(original, path)? {
            return Self::create(path);
        }
        let file = Appender::open(path)?;
        file.start_writeback();
        let adopted = Stream::new(&Region::map(path)?, path.into(), 2 * CHUNK, CacheUse::Unmap);
        Ok(Self::new(file, Some(adopted)))
    }

    /// Goes on with a file of which this much was [synced](Self::checkpoint), and cuts off the rest.
    pub(super) fn resume(path: &Path, FileSum { len, crc }: FileSum) -> Result<Self> {
        if path.metadata().context("inspect", path)?.len() < len {
            return Err(Error::corrupt(path, "it is shorter than its checkpoint says"));
        }
        disk::truncate(path, len)?;
        let crc = crc32fast::Hasher::new_with_initial_len(crc, len);
        let mut file = Self { crc, ..Self::new(Appender::open(path)?, None) };
        file.advance(len);
        Ok(file)
    }

    fn new(file: Appender, adopted: Option<Stream>) -> Self {
        let (file, (buffer, crc, appending)) = (Arc::new(file), Default::default());
        let buffer_limit = CHUNK;
        Self { threads: false, appending, file, adopted, buffer, buffer_limit, crc, flushed: 0 }
    }

    fn advance(&mut self, bytes: u64) {
        self.flushed += bytes;
        self.buffer_limit = CHUNK - byte_offset(self.flushed % CHUNK as u64);
    }

    /// Puts a copy of what has agreed so far in the place of an adopted file, unless `agrees`
    /// holds for the rest of it.
    fn disown_unless(&mut self, agrees: impl FnOnce(&[u8], &[u8]) -> bool) -> Result<()> {
        let flushed = byte_offset(self.flushed);
        let differs = |adopted: &mut Stream| {
            adopted.touch(flushed..flushed + self.buffer.len());
            !agrees(&adopted.bytes()[flushed..], &self.buffer)
        };
        let Some(adopted) = self.adopted.take_if(differs) else { return Ok(()) };
        let path = self.file.path().to_owned();
        disk::remove_all(&path)?;
        self.file = Arc::new(Appender::create(&path)?);
        adopted.bytes()[..flushed].chunks(CHUNK).try_for_each(|chunk| {
            crate::memory::request(chunk);
            self.file.append(chunk)
        })
    }

    #[cold]
    fn write_across_chunks(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let Some(head) = bytes.split_off(..self.buffer_limit - self.buffer.len()) {
            self.buffer.extend_from_slice(head);
            self.flush()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// `None` while it is adopted.
    pub(super) fn own_path(&self) -> Option<&Path> {
        self.adopted.is_none().then(|| self.file.path())
    }

    /// Hands all bytes to the disk, without waiting for it.
    pub(super) fn flush(&mut self) -> Result<()> {
        let spare = self.wait()?;
        if self.buffer.is_empty() {
            return Ok(());
        }
        self.disown_unless(<[u8]>::starts_with)?;
        self.crc.update(&self.buffer);
        self.advance(self.buffer.len() as u64);
        if self.adopted.is_none() {
            let chunk = Arc::new(std::mem::replace(&mut self.buffer, spare));
            let (file, bytes) = (self.file.clone(), chunk.clone());
            let append = move |_: &Stop| file.append(&bytes).map(|()| file.start_writeback());
            if self.threads
                && chunk.len() == CHUNK
                && let Ok(task) = Task::spawn("memiavl-append", append.clone())
            {
                self.appending = Some((task, chunk));
            } else {
                append(&Stop::NEVER)?;
                drop(append);
                self.buffer = Arc::into_inner(chunk).unwrap_or_default();
            }
        }
        self.buffer.clear();
        Ok(())
    }

    /// Returns the buffer of the chunk that was being appended.
    fn wait(&mut self) -> Result<Vec<u8>> {
        let Some((task, chunk)) = self.appending.take() else { return Ok(Vec::new()) };
        task.join()?;
        Ok(Arc::into_inner(chunk).unwrap_or_default())
    }

    /// Waits until the disk has the chunks that were handed to it.
    pub(super) fn wait_for_disk(&self) -> Result<()> {
        self.file.sync()
    }

    pub(super) fn drop_from_cache(&self) {
        self.file.drop_from_cache();
    }

    /// Syncs all bytes, and returns their sum. More may follow, unless the file is adopted.
    pub(super) fn checkpoint(&mut self) -> Result<FileSum> {
        // The buffer is never full here, so this leaves no thread running.
        self.flush()?;
        self.disown_unless(|rest, _| rest.is_empty())?;
        self.file.sync()?;
        Ok(FileSum { len: self.flushed, crc: self.crc.clone().finalize() })
    }

    pub(in crate::layer) fn finish(mut self) -> Result<FileSum> {
        self.checkpoint()
    }
}

/// `leaves` and `kvs`, which full stores and deltas write alike.
#[derive(Default)]
pub(super) struct LeafFiles<F = SummedFile> {
    pub leaves: F,
    pub kvs: F,
}

impl LeafFiles {
    pub(super) fn create(dir: &Path) -> Result<Self> {
        Ok(Self {
            leaves: SummedFile::create(&dir.join(file::LEAVES))?,
            kvs: SummedFile::create(&dir.join(file::KVS))?,
        })
    }
}

impl<F: Output> LeafFiles<F> {
    #[inline]
    pub(super) fn push(
        &mut self,
        version: Version,
        key: &[u8],
        value: &[u8],
        hash: Digest,
    ) -> BoxResult<u32> {
        let leaf = LeafRecord::new(version, key, self.kvs.len(), hash);
        write_pair(key, value, |bytes| self.kvs.write(bytes))?;
        self.leaves.push(&leaf)
    }

    pub(super) fn len(&self) -> u64 {
        self.leaves.len() + self.kvs.len()
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, io, os::unix::fs::MetadataExt};

    use super::*;
    use crate::disk::faults::{Operation, intercept};

    #[test]
    fn file_is_adopted_only_if_it_has_exactly_the_bytes_that_are_written() {
        let bytes = Vec::from_iter((0..=250u8).cycle().take(CHUNK + 100));
        let changed = |at: usize| [&bytes[..at], &[255], &bytes[at + 1..]].concat();
        let others = [changed(0), changed(CHUNK), bytes[..CHUNK].into(), bytes.repeat(2), vec![]];
        for held in others.iter().chain([&bytes]) {
            let dir = tempfile::tempdir().unwrap();
            let (original, path) = (dir.path().join("original"), dir.path().join("file"));
            fs::write(&original, held).unwrap();
            let mut file = SummedFile::adopt(&original, &path).unwrap();
            file.write(&bytes).unwrap();
            assert_eq!(file.finish().unwrap(), FileSum::of(&bytes));
            assert!(fs::read(&path).unwrap() == bytes && fs::read(&original).unwrap() == *held);
            assert_eq!(fs::metadata(&path).unwrap().nlink() == 2, *held == bytes);
        }
    }

    #[test]
    fn file_that_cannot_be_linked_is_written() {
        let dir = tempfile::tempdir().unwrap();
        let _no_links = intercept(dir.path(), |_, operation, change| match operation {
            Operation::HardLinkTo(_) => Err(io::ErrorKind::Unsupported.into()),
            _ => change(),
        });
        let path = dir.path().join("file");
        fs::write(dir.path().join("original"), b"bytes").unwrap();
        let mut file = SummedFile::adopt(&dir.path().join("original"), &path).unwrap();
        file.write(b"bytes").unwrap();
        file.finish().unwrap();
        assert_eq!(fs::read(path).unwrap(), b"bytes");
    }
}
