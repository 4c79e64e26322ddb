use std::path::Path;

use snapshot_format::{
    Version,
    checksums::FileSum,
    full::{LeafRecord, write_pair},
};
use zerocopy::{Immutable, IntoBytes};

use super::{file, next_index};
use crate::error::BoxResult;
use crate::{Result, disk::Appender, sha::Digest};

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
    file: Appender,
    buffer: Vec<u8>,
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
        if self.buffer.len() + bytes.len() >= CHUNK {
            return Ok(self.write_across_chunks(bytes)?);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }
}

impl SummedFile {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let file = Appender::create(path)?;
        Ok(Self { file, buffer: Vec::new(), crc: crc32fast::Hasher::new(), flushed: 0 })
    }

    #[cold]
    fn write_across_chunks(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let Some(head) = bytes.split_off(..CHUNK - self.buffer.len()) {
            self.buffer.extend_from_slice(head);
            self.flush()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Hands all bytes to the disk, without waiting for it.
    pub(super) fn flush(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.file.append(&self.buffer)?;
            self.file.start_writeback();
            self.crc.update(&self.buffer);
            self.flushed += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<FileSum> {
        self.flush()?;
        self.file.sync()?;
        Ok(FileSum { len: self.flushed, crc: self.crc.finalize() })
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
