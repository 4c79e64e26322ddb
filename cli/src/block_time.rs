//! A block's time as text, in RFC 3339.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use chrono::{DateTime, Datelike, SecondsFormat, TimeDelta};

/// In UTC, with as many digits of the second as it needs.
pub fn format(time: SystemTime) -> Result<String> {
    // chrono's own conversion panics outside its range.
    let since_1970 = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => TimeDelta::from_std(after),
        Err(before) => TimeDelta::from_std(before.duration()).map(|it| -it),
    };
    let date = since_1970.ok().and_then(|it| DateTime::UNIX_EPOCH.checked_add_signed(it));
    let date = date.filter(|date| (0..=9999).contains(&date.year()));
    let date = date.context("the block's time is not within the years 0 to 9999")?;
    Ok(date.to_rfc3339_opts(SecondsFormat::AutoSi, true))
}

pub fn parse(text: &str) -> Result<SystemTime> {
    let date = DateTime::parse_from_rfc3339(text).ok();
    let time = date.context("expected a time in RFC 3339, such as 2026-01-31T23:59:59.5Z")?.into();
    // An offset can move it into a year that could not be printed again.
    format(time).map(|_| time)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn first_and_last_time_round_trip_and_none_beyond_is_taken() {
        let texts = ["0000-01-01T00:00:00Z", "9999-12-31T23:59:59.999999999Z"];
        let [first, last] = texts.map(|text| parse(text).unwrap());
        assert_eq!([first, last].map(|time| format(time).unwrap()), texts);

        let (step, far) = (Duration::from_nanos(1), Duration::from_secs(i64::MAX as u64));
        for time in [first - step, last + step, UNIX_EPOCH - far, UNIX_EPOCH + far] {
            assert!(format(time).is_err(), "{time:?}");
        }
        assert!(parse("9999-12-31T23:59:59-01:00").is_err());
    }
}
