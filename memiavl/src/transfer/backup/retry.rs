//! Which failures of S3 are worth another attempt, and when.
//!
//! The retries of `object_store` are off: their random pauses may all be short, they give no
//! warning, and they leave out some answers that are cut short.

use std::{error::Error, time::Duration};

use object_store::client::HttpError;

/// Their pauses add up to 90 seconds or more.
pub(super) const DEFAULT_ATTEMPTS: u32 = 12;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// No attempt follows one that ends later. Else timeouts would add up to over half an hour.
const PATIENCE: Duration = Duration::from_secs(540);

/// Warns of the first failure in a row, for work that never gives up.
#[derive(Default)]
pub(super) struct Complaint {
    is_made: bool,
}

impl Complaint {
    pub(super) fn make(&mut self, error: &crate::Error) {
        match std::mem::replace(&mut self.is_made, true) {
            true => tracing::info!("{error}; trying again"),
            false => tracing::warn!("{error}; trying again"),
        }
    }

    pub(super) fn drop_it(&mut self) {
        self.is_made = false;
    }
}

/// How long to wait once a request has `failed` so often, and taken `spent`. `None` to give up.
pub(super) fn pause(failed: u32, attempts: u32, spent: Duration) -> Option<Duration> {
    let doubled = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(failed.saturating_sub(1)));
    // Many nodes that lose one server should not all come back at the same moment.
    let spread = 1.0 + fastrand::f64() / 4.0;
    (failed < attempts && spent <= PATIENCE).then(|| doubled.min(LONGEST_PAUSE).mul_f64(spread))
}

/// Whether the connection or the server failed. A refusal, as of a wrong key, is final.
pub(super) fn may_pass(error: &object_store::Error) -> bool {
    causes(error).any(|cause| cause.is::<HttpError>() || is_busy_server(&cause.to_string()))
}

/// `object_store` does not export the type that holds the status, so its words must do.
fn is_busy_server(message: &str) -> bool {
    match message.strip_prefix("Server returned non-2xx status code: ") {
        // Not implemented.
        Some(answer) if answer.starts_with("501") => false,
        Some(answer) => {
            ["5", "408", "429"].iter().any(|status| answer.starts_with(status))
                || answer.contains("<Code>RequestTimeout</Code>")
        }
        // S3 may report an internal error in the body of an answer with status 200.
        None => message.starts_with("Server returned error response"),
    }
}

/// The reason, such as a refused connection or missing CA certificates, is at the end of the chain.
pub(super) fn with_root_cause(error: &object_store::Error) -> String {
    let message = error.to_string();
    match causes(error).last().map(ToString::to_string).filter(|root| !message.contains(root)) {
        Some(root) => format!("{message}: {root}"),
        None => message,
    }
}

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(error.source(), |&cause| cause.source())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_attempts_outlast_a_minute_and_a_half_and_then_end() {
        let pauses = (1..).map_while(|failed| pause(failed, DEFAULT_ATTEMPTS, Duration::ZERO));
        let pauses = Vec::from_iter(pauses);
        assert_eq!(pauses.len(), 11);
        assert!((90..114).contains(&pauses.iter().sum::<Duration>().as_secs()), "{pauses:?}");
    }

    #[test]
    fn pause_stops_growing_and_patience_ends() {
        let longest = pause(u32::MAX - 1, u32::MAX, PATIENCE).unwrap();
        assert!((15..19).contains(&longest.as_secs()), "{longest:?}");
        assert_eq!(pause(1, u32::MAX, PATIENCE + Duration::from_nanos(1)), None);
    }
}
