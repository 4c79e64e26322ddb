//! The container of a history run: records sorted by key and version, in checksummed blocks.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes, little_endian::U64};

use crate::{
    FormatError, Version,
    history::RunHead,
    wire::{put_bytes, put_uvarint, take_bytes, take_uvarint},
};

/// A block ends with the record that takes it to this size.
pub const BLOCK_BYTES: usize = 4000;
const CRC_LEN: usize = 4;

/// One record. No two of a run have the same key and version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub version: Version,
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    /// What records are sorted by.
    #[inline]
    pub fn place(&self) -> (&'a [u8], Version) {
        (self.key, self.version)
    }
}

/// A block that stands in another place, or in another run, must not pass.
fn block_crc(versions: (Version, Version), number: usize, records: &[u8]) -> [u8; CRC_LEN] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(versions.0.to_le_bytes().as_slice());
    crc.update(versions.1.to_le_bytes().as_slice());
    crc.update((number as u64).to_le_bytes().as_slice());
    crc.update(records);
    crc.finalize().to_le_bytes()
}

/// How many bytes the two have in common at their start.
#[inline]
fn shared_len(a: &[u8], b: &[u8]) -> usize {
    let mut shared = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => shared += 8,
            differing => return shared + differing.trailing_zeros() as usize / 8,
        }
    }
    shared + a[shared..].iter().zip(&b[shared..]).take_while(|(a, b)| a == b).count()
}

/// Turns records, which must come in order, into the bytes of a run.
#[derive(Debug)]
pub struct RunEncoder {
    versions: (Version, Version),
    block_bytes: usize,
    /// The blocks that have not been drained, and then the open one.
    out: Vec<u8>,
    open_from: usize,
    drained: u64,
    /// For each block: its end, and that of its fence.
    ends: Vec<[U64; 2]>,
    /// The first key and version of each block.
    fences: Vec<u8>,
    last_key: Vec<u8>,
}

impl RunEncoder {
    /// `block_bytes` is at most [`BLOCK_BYTES`].
    pub fn new(head: &RunHead, block_bytes: usize) -> Self {
        let (out, ends, fences, last_key) = Default::default();
        let versions = (head.first, head.last);
        Self { versions, block_bytes, out, open_from: 0, drained: 0, ends, fences, last_key }
    }

    /// Adds the next record.
    #[inline(always)]
    pub fn push(&mut self, record: Record<'_>) {
        if self.out.len() == self.open_from {
            self.fences.extend_from_slice(record.key);
            self.fences.extend(record.version.to_le_bytes());
        }
        let shared = shared_len(&self.last_key, record.key);
        put_uvarint(&mut self.out, shared as u64);
        put_bytes(&mut self.out, &record.key[shared..]);
        put_uvarint(&mut self.out, record.version.saturating_sub(self.versions.0).into());
        put_bytes(&mut self.out, record.payload);
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&record.key[shared..]);
        if self.out.len() - self.open_from >= self.block_bytes {
            self.end_block();
        }
    }

    fn end_block(&mut self) {
        let crc = block_crc(self.versions, self.ends.len(), &self.out[self.open_from..]);
        self.out.extend(crc);
        self.open_from = self.out.len();
        self.ends
            .push([self.drained + self.out.len() as u64, self.fences.len() as u64].map(U64::new));
        self.last_key.clear();
    }

    /// How many bytes [`drain`](Self::drain) would give.
    #[inline]
    pub fn ready(&self) -> usize {
        self.open_from
    }

    /// Hands out the blocks that are complete.
    pub fn drain<E>(&mut self, take: impl FnOnce(&[u8]) -> Result<(), E>) -> Result<(), E> {
        take(&self.out[..self.open_from])?;
        self.drained += self.open_from as u64;
        self.out.drain(..std::mem::take(&mut self.open_from));
        Ok(())
    }

    /// The rest of the file.
    pub fn finish(mut self, mut head: RunHead) -> Result<Vec<u8>, FormatError> {
        if self.out.len() > self.open_from {
            self.end_block();
        }
        self.fences.extend(self.ends.as_bytes());
        (head.blocks, head.directory_crc) = (self.ends.len() as u64, crc32fast::hash(&self.fences));
        self.out.append(&mut self.fences);
        let head = head.into_bytes()?;
        self.out.extend(&head);
        self.out.extend((head.len() as u64).to_le_bytes());
        Ok(self.out)
    }
}

/// Where the blocks of a run are. Its methods take the bytes of the whole file.
#[derive(Debug, Clone)]
pub struct RunLayout {
    versions: (Version, Version),
    /// Where the fences start. The directory follows them.
    fences: usize,
    directory: Range<usize>,
    directory_crc: u32,
}

fn damaged(number: usize) -> FormatError {
    FormatError::malformed(format!("block {number} does not match its checksum"))
}

impl RunLayout {
    /// Reads the end of the file.
    pub fn parse(file: &[u8]) -> Result<(RunHead, Self), FormatError> {
        let cut = || FormatError::malformed("the file is cut short");
        let (rest, len) = file.split_last_chunk().ok_or_else(cut)?;
        let before = |end: usize, len: u64| end.checked_sub(usize::try_from(len).ok()?);
        let head_start = before(rest.len(), u64::from_le_bytes(*len)).ok_or_else(cut)?;
        let head = RunHead::parse(&rest[head_start..])?;
        let start = before(head_start, head.blocks.saturating_mul(16)).ok_or_else(cut)?;
        let (versions, directory_crc) = ((head.first, head.last), head.directory_crc);
        let layout = Self { versions, fences: 0, directory: start..head_start, directory_crc };
        match layout.blocks().checked_sub(1).and_then(|last| layout.ends(file, last)) {
            Some([fences, len]) if fences.checked_add(len) == Some(start) => {
                Ok((head, Self { fences, ..layout }))
            }
            _ => Err(FormatError::malformed("its parts do not add up to its length")),
        }
    }

    /// How many blocks there are; at least one.
    pub fn blocks(&self) -> usize {
        self.directory.len() / 16
    }

    /// The part of the file that [`search`](Self::search) reads.
    pub fn searched(&self) -> Range<usize> {
        self.fences..self.directory.end
    }

    /// The part that has these blocks.
    pub fn part_with(&self, file: &[u8], blocks: Range<usize>) -> Option<Range<usize>> {
        let end_of =
            |count: usize| count.checked_sub(1).map_or(Some(0), |it| Some(self.ends(file, it)?[0]));
        Some(end_of(blocks.start)?..end_of(blocks.end)?)
    }

    /// Reading needs no such check, because the blocks show whether a search has gone wrong.
    pub fn check_directory(&self, file: &[u8]) -> Result<(), FormatError> {
        match file.get(self.searched()).map(crc32fast::hash) {
            Some(crc) if crc == self.directory_crc => Ok(()),
            _ => Err(FormatError::malformed("its directory does not match its checksum")),
        }
    }

    fn ends(&self, file: &[u8], number: usize) -> Option<[usize; 2]> {
        let all = <[[U64; 2]]>::ref_from_bytes(file.get(self.directory.clone())?).ok()?;
        let [block, fence] = all.get(number)?.map(|end| usize::try_from(end.get()).ok());
        Some([block?, fence?])
    }

    /// A block and its fence.
    fn unchecked<'a>(&self, file: &'a [u8], number: usize) -> Option<[&'a [u8]; 2]> {
        let starts =
            number.checked_sub(1).map_or(Some([0; 2]), |before| self.ends(file, before))?;
        let ends = self.ends(file, number)?;
        Some([file.get(starts[0]..ends[0])?, file.get(self.fences..)?.get(starts[1]..ends[1])?])
    }

    /// The records of a block, once they match its checksum.
    pub fn records<'a>(&self, file: &'a [u8], number: usize) -> Result<Records<'a>, FormatError> {
        let block = self.unchecked(file, number).and_then(|[block, _]| block.split_last_chunk());
        match block {
            Some((rest @ [_, ..], crc)) if *crc == block_crc(self.versions, number, rest) => {
                Ok(Records { versions: self.versions, len: rest.len(), rest })
            }
            _ => Err(damaged(number)),
        }
    }

    /// The last block whose first record `is_before` the wanted place, or else the first block.
    /// It goes by the fences, unchecked, so the caller must see that the blocks bear the answer out.
    pub fn search(
        &self,
        file: &[u8],
        is_before: impl Fn((&[u8], Version)) -> bool,
    ) -> Result<usize, FormatError> {
        let (mut low, mut high) = (0, self.blocks());
        while high - low > 1 {
            let middle = low.midpoint(high);
            let fence =
                self.unchecked(file, middle).and_then(|[_, fence]| fence.split_last_chunk());
            let (key, version) = fence.ok_or_else(|| damaged(middle))?;
            let is_before = is_before((key, Version::from_le_bytes(*version)));
            *(if is_before { &mut low } else { &mut high }) = middle;
        }
        Ok(low)
    }
}

/// The records of one block.
#[derive(Debug, Clone, Default)]
pub struct Records<'a> {
    versions: (Version, Version),
    len: usize,
    rest: &'a [u8],
}

impl<'a> Records<'a> {
    /// How much of the last key the record shares, and the record with the rest of its key.
    #[inline(always)]
    fn take(&mut self) -> Option<(usize, Record<'a>)> {
        // Else a forged block could repeat a long key a great many times.
        (self.len - self.rest.len() < BLOCK_BYTES).then_some(())?;
        let shared = usize::try_from(take_uvarint(&mut self.rest)?).ok()?;
        let key = take_bytes(&mut self.rest)?;
        let after_first = Version::try_from(take_uvarint(&mut self.rest)?).ok()?;
        let version = self.versions.0.checked_add(after_first)?;
        let payload = take_bytes(&mut self.rest)?;
        (version <= self.versions.1).then_some((shared, Record { key, version, payload }))
    }

    /// The next record with the rest of its key, and how much of the last key comes before that.
    /// The last key has `last_len` bytes.
    #[inline(always)]
    pub fn next_part(
        &mut self,
        last_len: usize,
    ) -> Result<Option<(usize, Record<'a>)>, FormatError> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let known = if self.rest.len() == self.len { 0 } else { last_len };
        let found = self.take().filter(|&(shared, _)| shared <= known);
        found.map(Some).ok_or_else(|| FormatError::malformed("a block has an invalid record"))
    }

    /// Turns `key` from that of the last record into that of the next one.
    #[inline(always)]
    pub fn next(&mut self, key: &mut Vec<u8>) -> Result<Option<(Version, &'a [u8])>, FormatError> {
        let Some((shared, record)) = self.next_part(key.len())? else { return Ok(None) };
        key.truncate(shared);
        if !record.key.is_empty() {
            key.extend_from_slice(record.key);
        }
        Ok(Some((record.version, record.payload)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Owned = (Vec<u8>, Version, Vec<u8>);

    fn sample() -> (Vec<Owned>, Vec<u8>) {
        let head = RunHead::sample(5, 9);
        let keys = ["", "a", "ab", "abc", "b"].map(|key| key.as_bytes().to_vec());
        let records: Vec<Owned> = (keys.iter())
            .flat_map(|key| [5, 9].map(|version| (key.clone(), version, key.repeat(2))))
            .collect();
        let (mut encoder, mut file) = (RunEncoder::new(&head, 12), Vec::new());
        for (key, version, payload) in &records {
            encoder.push(Record { key, version: *version, payload });
            encoder.drain(|ready| std::io::Write::write_all(&mut file, ready)).unwrap();
        }
        file.extend(encoder.finish(head).unwrap());
        (records, file)
    }

    fn read_block(layout: &RunLayout, file: &[u8], at: usize) -> Result<Vec<Owned>, FormatError> {
        let (mut records, mut key, mut all) = (layout.records(file, at)?, Vec::new(), Vec::new());
        while let Some((version, payload)) = records.next(&mut key)? {
            all.push((key.clone(), version, payload.to_vec()));
        }
        Ok(all)
    }

    fn read_all(file: &[u8]) -> Result<Vec<Owned>, FormatError> {
        let (_, layout) = RunLayout::parse(file)?;
        layout.check_directory(file)?;
        let blocks = (0..layout.blocks()).map(|number| read_block(&layout, file, number));
        Ok(blocks.collect::<Result<Vec<_>, _>>()?.concat())
    }

    #[test]
    fn every_record_is_found_and_so_is_every_flipped_bit_and_cut() {
        let (records, file) = sample();
        assert_eq!(read_all(&file).unwrap(), records);
        for bit in 0..file.len() * 8 {
            let mut damaged = file.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(read_all(&damaged).is_err() && read_all(&file[..bit / 8]).is_err(), "{bit}");
        }
        let (_, layout) = RunLayout::parse(&file).unwrap();
        for record in &records {
            let number = layout.search(&file, |place| place <= (&record.0, record.1)).unwrap();
            assert!(read_block(&layout, &file, number).unwrap().contains(record));
        }
    }

    #[test]
    fn shared_start_is_found_at_every_length() {
        for (len, at) in (0..20).flat_map(|len| (0..=len).map(move |at| (len, at))) {
            let (key, mut other) = (vec![7; len], vec![7; len + 1]);
            other[at] ^= 0x80;
            assert_eq!([shared_len(&key, &other), shared_len(&other, &key)], [at; 2]);
        }
    }

    #[test]
    fn record_may_start_at_the_last_byte_of_a_block_and_no_later() {
        let read = |filler| {
            let head = RunHead::sample(1, 1);
            let mut encoder = RunEncoder::new(&head, 2 * BLOCK_BYTES);
            encoder.push(Record { key: b"", version: 1, payload: &vec![0; filler] });
            encoder.push(Record { key: b"a", version: 1, payload: b"" });
            read_all(&encoder.finish(head).unwrap())
        };
        assert_eq!(read(BLOCK_BYTES - 6).unwrap().len(), 2);
        assert!(read(BLOCK_BYTES - 5).is_err());
    }
}
