//! The seal that starts each log entry of ours: protobuf field 15, which Go skips.

use std::time::SystemTime;

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{U32, U64},
};

use crate::{
    FormatError, Hash, Version,
    time::{TIME_LEN, TIME_TAG, decode_field},
};

/// The bytes that a seal adds to an entry.
pub const SEAL_LEN: usize = size_of::<SealRecord>();
/// The start of an entry that has its seal and, if there is one, its time.
pub const TIMED_HEAD_LEN: usize = SEAL_LEN + TIME_LEN;
/// Where the writer's number stands in a seal.
pub const WRITER_OFFSET: usize = std::mem::offset_of!(SealRecord, writer);
/// The first byte of a sealed entry.
pub const SEAL_TAG: u8 = 15 << 3 | 2;
/// Its second byte: the length of the rest of the seal, as a varint.
pub const SEAL_FIELD_LEN: u8 = 61;
const _: () = assert!(SEAL_FIELD_LEN as usize == SEAL_LEN - 2 && SEAL_FIELD_LEN < 0x80);

/// An entry has the lowest number that covers it, so that earlier releases read all that they can.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum EntryFormat {
    /// Go's entry, with a seal.
    Plain = 1,
    /// One of its change sets has a shape.
    Shaped = 2,
    /// A time follows the seal. It may have shapes too.
    Timed = 3,
}

const LATEST_FORMAT: u8 = EntryFormat::Timed as u8;
// Tag, length and CRC, which keep their place in every format; the CRC covers all that follows.
const HEAD_LEN: usize = 6;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct SealRecord {
    tag: u8,
    len: u8,
    crc: U32,
    format: u8,
    writer: U64,
    entry_len: U64,
    version: U32,
    synced: U32,
    app_hash: [u8; 32],
}

impl SealRecord {
    fn seal(&self) -> Seal {
        Seal {
            writer: self.writer.get(),
            version: self.version.get(),
            synced: self.synced.get(),
            app_hash: self.app_hash.into(),
            format: match self.format {
                ..=1 => EntryFormat::Plain,
                2 => EntryFormat::Shaped,
                _ => EntryFormat::Timed,
            },
        }
    }
}

/// What a seal says of its entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seal {
    /// The random number of the writer. A seal forged inside a stored value cannot know it.
    pub writer: u64,
    /// The version that the entry commits.
    pub version: Version,
    /// The last version known to be synced when the entry was written.
    pub synced: Version,
    /// The app hash after the entry.
    pub app_hash: Hash,
    /// What a reader of the entry must know.
    pub format: EntryFormat,
}

/// The length and checksum of an entry's body, for a seal that is made after it.
#[derive(Debug, Clone, Default)]
pub struct BodySum {
    len: usize,
    crc: crc32fast::Hasher,
}

impl BodySum {
    /// Adds the next bytes of the body.
    pub fn update(&mut self, piece: &[u8]) {
        self.len += piece.len();
        self.crc.update(piece);
    }
}

impl Seal {
    /// Holds a seal's place while its entry is written. It is valid for no entry, and Go skips it.
    pub const BLANK: [u8; SEAL_LEN] = {
        let mut blank = [0; SEAL_LEN];
        (blank[0], blank[1]) = (SEAL_TAG, SEAL_FIELD_LEN);
        blank
    };

    /// The seal for an entry whose other bytes are `body`.
    pub fn encode(&self, body: &[u8]) -> [u8; SEAL_LEN] {
        self.record(body.len(), |crc| crc.update(body))
    }

    /// The same, for a body that is no longer at hand.
    pub fn encode_for(&self, body: &BodySum) -> [u8; SEAL_LEN] {
        self.record(body.len, |crc| crc.combine(&body.crc))
    }

    fn record(
        &self,
        body_len: usize,
        add_body: impl FnOnce(&mut crc32fast::Hasher),
    ) -> [u8; SEAL_LEN] {
        let mut record = SealRecord {
            tag: SEAL_TAG,
            len: SEAL_FIELD_LEN,
            crc: 0.into(),
            format: self.format as u8,
            writer: self.writer.into(),
            entry_len: ((SEAL_LEN + body_len) as u64).into(),
            version: self.version.into(),
            synced: self.synced.into(),
            app_hash: self.app_hash.into(),
        };
        let mut crc = crc32fast::Hasher::new();
        crc.update(&record.as_bytes()[HEAD_LEN..]);
        add_body(&mut crc);
        record.crc = crc.finalize().into();
        zerocopy::transmute!(record)
    }

    /// Checks and reads the seal of a whole entry; `None` for an entry of Go's.
    pub fn decode(entry: &[u8]) -> Result<Option<Self>, FormatError> {
        if entry.first() != Some(&SEAL_TAG) {
            return Ok(None);
        }
        let damaged = || FormatError::malformed("the entry does not match its checksum");
        let (record, _) = SealRecord::ref_from_prefix(entry).map_err(|_| damaged())?;
        if crc32fast::hash(&entry[HEAD_LEN..]) != record.crc.get() {
            return Err(damaged());
        }
        if record.format > LATEST_FORMAT {
            return Err(FormatError::Newer {
                found: record.format.into(),
                supported: LATEST_FORMAT.into(),
            });
        }
        if record.len != SEAL_FIELD_LEN || record.entry_len.get() != entry.len() as u64 {
            return Err(damaged());
        }
        Ok(Some(record.seal()))
    }

    /// Whether a sealed entry, intact or not, has the length that its seal states.
    pub fn has_stated_len(entry: &[u8]) -> bool {
        SealRecord::ref_from_prefix(entry)
            .is_ok_and(|(record, _)| record.entry_len.get() == entry.len() as u64)
    }

    /// The CRC that the seal at the start of `head` states.
    pub fn stated_crc(head: &[u8]) -> Option<u32> {
        SealRecord::ref_from_prefix(head).ok().map(|(record, _)| record.crc.get())
    }

    /// The seal that starts `head`, unchecked, if it is for an entry of this version and length.
    pub fn peek(head: &[u8], version: u64, len: u64) -> Option<Self> {
        let (record, _) = SealRecord::ref_from_prefix(head).ok()?;
        let seal = record.seal();
        let fits = (record.tag, record.entry_len.get()) == (SEAL_TAG, len)
            && (1..=LATEST_FORMAT).contains(&record.format);
        (fits && u64::from(seal.version) == version && seal.synced < seal.version).then_some(seal)
    }

    /// The time of the entry that starts with `head`, without a check of the rest. `head` has
    /// [`TIMED_HEAD_LEN`] bytes, or all of a shorter entry.
    pub fn time_in(head: &[u8]) -> Result<Option<SystemTime>, FormatError> {
        let sealed = SealRecord::ref_from_prefix(head).ok().filter(|(it, _)| it.tag == SEAL_TAG);
        let Some((record, body)) = sealed else { return Ok(None) };
        // Either is enough, so that damage to one does not pass for a block without a time.
        let has_time = record.format == EntryFormat::Timed as u8 || body.first() == Some(&TIME_TAG);
        has_time.then(|| decode_field(body)).transpose()
    }

    /// Like [`decode`](Self::decode), where the entry's length is lost and more bytes may follow.
    /// Also returns that length.
    pub fn decode_unframed(bytes: &[u8]) -> Option<(Self, usize)> {
        let (record, _) = SealRecord::ref_from_prefix(bytes).ok()?;
        let len = usize::try_from(record.entry_len.get()).ok()?;
        Some((Self::decode(bytes.get(..len)?).ok()??, len))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_leaves_a_valid_seal() {
        let seal = Seal {
            writer: 7,
            version: 3,
            synced: 2,
            app_hash: Hash::EMPTY,
            format: EntryFormat::Shaped,
        };
        let entry = [&seal.encode(b"body")[..], b"body"].concat();
        let mut sum = BodySum::default();
        [b"bo", b"dy"].iter().for_each(|piece| sum.update(*piece));
        assert_eq!(seal.encode_for(&sum), entry[..SEAL_LEN]);
        assert!(Seal::decode(&[&Seal::BLANK[..], b"body"].concat()).is_err());
        assert_eq!(Seal::decode(&entry), Ok(Some(seal)));
        assert_eq!(
            Seal::decode_unframed(&[&entry[..], b"more"].concat()),
            Some((seal, entry.len()))
        );
        for bit in 0..entry.len() * 8 {
            let mut damaged = entry.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(Seal::decode(&damaged), Ok(Some(_))), "bit {bit}");
        }
    }
}
