use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::error::{MemiavlError, Result};

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// The time of a block, or the lack of one.
#[repr(C)]
pub struct MemiavlTime {
    /// Since 1970 in UTC, rounded down. It is negative for an earlier time.
    pub seconds: i64,
    /// The rest: 0 to 999,999,999.
    pub nanos: u32,
    /// If it is false there is no time, and the other fields do not count.
    pub is_set: bool,
}

impl MemiavlTime {
    pub(crate) fn of(time: Option<SystemTime>) -> Self {
        let (seconds, nanos) = match time.unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH) {
            Ok(after) => (0i64.saturating_add_unsigned(after.as_secs()), after.subsec_nanos()),
            Err(before) => {
                let (seconds, nanos) =
                    (before.duration().as_secs(), before.duration().subsec_nanos());
                let rounded = (-i64::from(nanos > 0)).saturating_sub_unsigned(seconds);
                (rounded, (NANOS_PER_SECOND - nanos) % NANOS_PER_SECOND)
            }
        };
        Self { seconds, nanos, is_set: time.is_some() }
    }

    pub(crate) fn read(&self) -> Result<Option<SystemTime>> {
        if !self.is_set {
            return Ok(None);
        }
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let second = match self.seconds < 0 {
            true => UNIX_EPOCH.checked_sub(whole),
            false => UNIX_EPOCH.checked_add(whole),
        };
        let time = second
            .filter(|_| self.nanos < NANOS_PER_SECOND)
            .and_then(|second| second.checked_add(Duration::from_nanos(self.nanos.into())));
        time.map(Some).ok_or_else(|| MemiavlError::invalid("a time's nanos must be below 10^9"))
    }
}
