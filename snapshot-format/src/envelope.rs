//! The frame around each small file of ours: magic, format number, bincode body, CRC-32.

use bincode::config::{Configuration, Fixint, Limit, LittleEndian};
use serde::{Serialize, de::DeserializeOwned};

use crate::FormatError;

/// The longest metadata file. It caps what a forged length can allocate.
pub const MAX_LEN: usize = 64 << 20;

const BINCODE: Configuration<LittleEndian, Fixint, Limit<MAX_LEN>> =
    bincode::config::legacy().with_limit::<MAX_LEN>();

fn check_len(file: &[u8]) -> Result<(), FormatError> {
    match file.len() <= MAX_LEN {
        true => Ok(()),
        false => Err(FormatError::malformed(format!("it is larger than {MAX_LEN} bytes"))),
    }
}

/// A record that is stored as one framed file.
pub trait Envelope: Serialize + DeserializeOwned {
    /// The first bytes of the file.
    const MAGIC: [u8; 4];
    /// The format number that this release writes, and the highest that it reads.
    const FORMAT: u32 = 1;

    /// The bytes of the file.
    fn encode(&self) -> Result<Vec<u8>, FormatError> {
        let mut bytes = [Self::MAGIC, Self::FORMAT.to_le_bytes()].concat();
        bincode::serde::encode_into_std_write(self, &mut bytes, BINCODE)
            .map_err(FormatError::malformed)?;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        // The limit of bincode holds only for reading, and this file could never be read.
        check_len(&bytes)?;
        Ok(bytes)
    }

    /// Reads the bytes of the file.
    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        check_len(bytes)?;
        let cut = || FormatError::malformed("the file is cut short");
        let (covered, crc) = bytes.split_last_chunk().ok_or_else(cut)?;
        let rest = covered.strip_prefix(&Self::MAGIC).ok_or_else(|| {
            FormatError::malformed("the file does not start with its magic bytes")
        })?;
        let (format, body) = rest.split_first_chunk().ok_or_else(cut)?;
        // The checksum comes first, so that a flipped bit is not taken for a later release.
        if crc32fast::hash(covered) != u32::from_le_bytes(*crc) {
            return Err(FormatError::malformed("the checksum does not match"));
        }
        match u32::from_le_bytes(*format) {
            found if found > Self::FORMAT => {
                Err(FormatError::Newer { found, supported: Self::FORMAT })
            }
            found if found < Self::FORMAT => {
                Err(FormatError::malformed(format!("there is no format {found}")))
            }
            _ => match bincode::serde::decode_from_slice(body, BINCODE) {
                Ok((record, used)) if used == body.len() => Ok(record),
                Ok(_) => Err(FormatError::malformed("bytes follow the record")),
                Err(error) => Err(FormatError::malformed(error)),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Note<const FORMAT: u32>(String);

    impl<const FORMAT: u32> Envelope for Note<FORMAT> {
        const MAGIC: [u8; 4] = *b"NOTE";
        const FORMAT: u32 = FORMAT;
    }

    #[test]
    fn every_flipped_bit_and_cut_is_malformed() {
        let bytes = Note::<1>("text".into()).encode().unwrap();
        assert_eq!(Note::<1>::decode(&bytes), Ok(Note("text".into())));
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            for input in [&damaged[..], &bytes[..bit / 8]] {
                assert!(matches!(Note::<1>::decode(input), Err(FormatError::Malformed(_))));
            }
        }
    }

    #[test]
    fn later_format_is_told_apart_from_damage() {
        let bytes = Note::<2>("text".into()).encode().unwrap();
        assert_eq!(Note::<1>::decode(&bytes), Err(FormatError::Newer { found: 2, supported: 1 }));
    }

    #[test]
    fn longest_file_is_read_and_a_longer_one_is_neither_written_nor_read() {
        let frame = Note::<1>(String::new()).encode().unwrap().len();
        let mut note = Note::<1>("x".repeat(MAX_LEN - frame));
        let mut bytes = note.encode().unwrap();
        assert_eq!(bytes.len(), MAX_LEN);
        assert!(Note::<1>::decode(&bytes).unwrap() == note);

        let refusal = Some(FormatError::malformed("it is larger than 67108864 bytes"));
        note.0.push('x');
        assert_eq!(note.encode().err(), refusal);
        bytes.push(0);
        assert_eq!(Note::<1>::decode(&bytes).err(), refusal);
    }
}
