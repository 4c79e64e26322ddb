//! A block's time, as its log entry and its snapshot hold it. No hash covers it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    little_endian::{I64, U32},
};

use crate::{FormatError, Hash, Version, envelope::Envelope};

/// The bytes that a time adds to an entry. They follow the seal.
pub const TIME_LEN: usize = size_of::<TimeField>();
/// The first of them: protobuf field 14, which Go skips.
pub const TIME_TAG: u8 = 14 << 3 | 2;
const FIELD_LEN: u8 = 16;
const _: () = assert!(FIELD_LEN as usize == TIME_LEN - 2);

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// A time as it is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timestamp {
    /// Since 1970 in UTC, rounded down.
    pub seconds: i64,
    /// The rest, which is less than a second.
    pub nanos: u32,
}

impl From<SystemTime> for Timestamp {
    /// On Unix a `SystemTime` has these same fields, so nothing saturates.
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH).map_err(|before| before.duration()) {
            Ok(after) => Self {
                seconds: 0i64.saturating_add_unsigned(after.as_secs()),
                nanos: after.subsec_nanos(),
            },
            Err(before) => Self {
                seconds: (-i64::from(before.subsec_nanos() > 0))
                    .saturating_sub_unsigned(before.as_secs()),
                nanos: (NANOS_PER_SECOND - before.subsec_nanos()) % NANOS_PER_SECOND,
            },
        }
    }
}

impl TryFrom<Timestamp> for SystemTime {
    type Error = FormatError;

    fn try_from(Timestamp { seconds, nanos }: Timestamp) -> Result<Self, FormatError> {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .filter(|_| nanos < NANOS_PER_SECOND)
            .and_then(|second| second.checked_add(Duration::from_nanos(nanos.into())))
            .ok_or_else(|| FormatError::malformed("the block's time is impossible"))
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct TimeField {
    tag: u8,
    len: u8,
    seconds: I64,
    nanos: U32,
    /// The seal's CRC covers the field too, but checking that means reading the whole entry.
    crc: U32,
}

/// The field of a log entry.
pub fn encode_field(time: SystemTime) -> [u8; TIME_LEN] {
    let Timestamp { seconds, nanos } = time.into();
    let (seconds, nanos) = (seconds.into(), nanos.into());
    let mut field = TimeField { tag: TIME_TAG, len: FIELD_LEN, seconds, nanos, crc: 0.into() };
    field.crc = crc32fast::hash(&field.as_bytes()[..TIME_LEN - size_of::<U32>()]).into();
    zerocopy::transmute!(field)
}

/// Checks and reads the field that starts `bytes`.
pub fn decode_field(bytes: &[u8]) -> Result<SystemTime, FormatError> {
    let damaged = || FormatError::malformed("the block's time does not match its checksum");
    let (field, _) = TimeField::ref_from_prefix(bytes).map_err(|_| damaged())?;
    let time = Timestamp { seconds: field.seconds.get(), nanos: field.nanos.get() }.try_into()?;
    (encode_field(time) == field.as_bytes()).then_some(time).ok_or_else(damaged)
}

/// `__time` of a snapshot, which outlasts the log entry of its version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotTime {
    /// The snapshot's version. With the app hash, it shows a file that is left from another node.
    pub version: Version,
    /// The snapshot's app hash.
    pub app_hash: Hash,
    /// The time of that version's block.
    pub time: Timestamp,
}

impl Envelope for SnapshotTime {
    const MAGIC: [u8; 4] = *b"MTIM";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_round_trip_from_the_first_to_the_last() {
        for seconds in [i64::MIN, -62_135_596_800, -1, 0, 1, 1 << 32, i64::MAX] {
            for nanos in [0, 1, NANOS_PER_SECOND - 1] {
                let time = SystemTime::try_from(Timestamp { seconds, nanos }).unwrap();
                assert_eq!(Timestamp::from(time), Timestamp { seconds, nanos });
                assert_eq!(decode_field(&encode_field(time)), Ok(time));
            }
            assert!(SystemTime::try_from(Timestamp { seconds, nanos: NANOS_PER_SECOND }).is_err());
        }
        let just_before = Timestamp::from(UNIX_EPOCH - Duration::from_nanos(1));
        assert_eq!(just_before, Timestamp { seconds: -1, nanos: 999_999_999 });
    }

    #[test]
    fn no_flipped_bit_or_cut_leaves_a_valid_field() {
        let field = encode_field(UNIX_EPOCH + Duration::new(1_700_000_000, 5));
        for bit in 0..TIME_LEN * 8 {
            let mut damaged = field;
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(decode_field(&damaged).is_err() && decode_field(&field[..bit / 8]).is_err());
        }
    }
}
