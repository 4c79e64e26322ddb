//! Writes one entry at the end of a segment.
//!
//! Only the seal needs the app hash. So a large entry is written while its block is hashed, with a
//! blank for the seal and without its last byte. Until that byte is there, every reader, and Go,
//! takes it for a torn write.

use snapshot_format::{
    log::{ChangeSet, NewEntry},
    seal::{BodySum, SEAL_LEN, Seal},
    wire::put_uvarint,
};

use crate::{Result, disk::Appender, simulation::Threshold};

/// The bytes are summed and written while they are in the cache.
const BUFFER_BYTES: Threshold<usize> = Threshold::new("bytes of the log's buffer", 256 << 10, 300);

#[derive(Default)]
pub(super) struct EntryWriter {
    buffer: Vec<u8>,
}

/// An entry that lacks only its seal and its last byte.
pub(super) struct Unsealed {
    /// From the start of the entry's length.
    seal_offset: usize,
    body_len: usize,
    sum: BodySum,
    last_byte: Option<u8>,
}

impl EntryWriter {
    /// Puts the entry's length and a blank seal in the buffer. Returns where the seal starts.
    fn start(&mut self, body_len: usize) -> usize {
        self.buffer.clear();
        put_uvarint(&mut self.buffer, (SEAL_LEN + body_len) as u64);
        self.buffer.extend(Seal::BLANK);
        self.buffer.len() - SEAL_LEN
    }

    /// Writes a small entry in one piece, and returns its size.
    pub(super) fn write(
        &mut self,
        file: &Appender,
        entry: &NewEntry<'_, impl ChangeSet>,
        seal: &Seal,
    ) -> Result<u64> {
        let seal_offset = self.start(entry.body_len());
        entry.encode_body(&mut self.buffer, usize::MAX, |piece| file.append(piece))?;
        let (blank, body) = self.buffer[seal_offset..].split_at_mut(SEAL_LEN);
        blank.copy_from_slice(&seal.encode(body));
        file.append(&self.buffer).map(|()| self.buffer.len() as u64)
    }

    pub(super) fn write_unsealed(
        &mut self,
        file: &Appender,
        entry: &NewEntry<'_, impl ChangeSet>,
    ) -> Result<Unsealed> {
        let (body_len, mut sum) = (entry.body_len(), BodySum::default());
        let seal_offset = self.start(body_len);
        file.append(&self.buffer)?;
        self.buffer.clear();
        entry.encode_body(&mut self.buffer, BUFFER_BYTES.get(), |piece| {
            sum.update(piece);
            file.append(piece)
        })?;
        sum.update(&self.buffer);
        let last_byte = self.buffer.pop();
        file.append(&self.buffer)?;
        // A long key may have grown it.
        self.buffer.clear();
        self.buffer.shrink_to(2 * BUFFER_BYTES.get());
        Ok(Unsealed { seal_offset, body_len, sum, last_byte })
    }
}

impl Unsealed {
    /// Completes the entry that starts at `offset`, and returns its size.
    pub(super) fn seal(self, file: &Appender, offset: u64, seal: &Seal) -> Result<u64> {
        file.overwrite(offset + self.seal_offset as u64, &seal.encode_for(&self.sum))?;
        file.append(self.last_byte.as_slice())?;
        Ok((self.seal_offset + SEAL_LEN + self.body_len) as u64)
    }
}
