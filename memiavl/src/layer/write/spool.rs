//! Pairs in ascending order, written as the `kvs` of a full store before its tree is known.

use std::path::{Path, PathBuf};

use snapshot_format::{
    full::{PAIR_OVERHEAD, read_pair, write_pair},
    log::{Change, ChangeSet},
};

use super::summed_file::{Output, SummedFile};
use crate::{
    Result, disk,
    layer::{file, files::checksums::PIECE},
    limits::narrow,
    memory::{CacheUse, Region, Stream},
};

pub(crate) struct Spool {
    dir: PathBuf,
    file: SummedFile,
    last_key: Vec<u8>,
    count: u32,
    encoded_len: usize,
}

pub(crate) struct SpooledPairs {
    pub dir: PathBuf,
    kvs: Region,
    pub count: u32,
    encoded_len: usize,
}

impl Spool {
    pub(crate) fn create(dir: &Path, threads: bool) -> Result<Self> {
        disk::create_dir(dir)?;
        let mut file = SummedFile::create(&dir.join(file::KVS))?;
        file.threads = threads;
        Ok(Self { dir: dir.to_owned(), file, last_key: Vec::new(), count: 0, encoded_len: 0 })
    }

    pub(crate) fn may_follow(&self, key: &[u8]) -> bool {
        self.count == 0 || *self.last_key < *key
    }

    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.count = narrow("the key count of a store", u64::from(self.count) + 1)?;
        key.clone_into(&mut self.last_key);
        self.encoded_len += Change { key, value: Some(value) }.encoded_len();
        Ok(write_pair(key, value, |bytes| self.file.write(bytes))?)
    }

    pub(crate) fn finish(self) -> Result<SpooledPairs> {
        let Self { dir, file, count, encoded_len, .. } = self;
        file.finish()?;
        Ok(SpooledPairs { kvs: Region::map(&dir.join(file::KVS))?, dir, count, encoded_len })
    }
}

impl SpooledPairs {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut stream = Stream::new(&self.kvs, PathBuf::new(), 2 * PIECE, CacheUse::Unmap);
        let mut offset = 0;
        std::iter::from_fn(move || {
            let (key, value) = read_pair(&self.kvs, offset as u64)?;
            let start = offset;
            offset += PAIR_OVERHEAD + key.len() + value.len();
            stream.touch(start..offset);
            crate::layer::request_if_long(value);
            Some((key, value))
        })
    }
}

impl ChangeSet for SpooledPairs {
    fn encoded_len(&self) -> usize {
        self.encoded_len
    }

    fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.iter().map(|(key, value)| Change { key, value: Some(value) })
    }
}
