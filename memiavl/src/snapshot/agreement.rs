//! Whether a snapshot and the log beside it are of the same chain. They are not when one node's
//! files have been unpacked over another's.

use std::path::Path;

use super::{Description, siblings};
use crate::{
    Error, Result,
    wal::{Log, peek_app_hash, sealed_app_hash},
};

/// Refuses the snapshot in this directory if the log's entry of its version has another app hash.
/// A log that is missing or cannot be read contradicts nothing.
pub(crate) fn check_against_log(snapshot: &Path, description: &Description) -> Result<()> {
    let (version, own) = (description.version, description.app_hash());
    let contradiction = || {
        let log = Log::new(&siblings(snapshot)?, description.initial_version);
        if peek_app_hash(&log, version)?.is_none_or(|peeked| peeked == own) {
            return Ok(None);
        }
        // The entry may be damaged instead.
        sealed_app_hash(&log, version)
    };
    match contradiction() {
        Ok(Some(sealed)) if sealed != own => Err(Error::corrupt(
            snapshot,
            format!(
                "its app hash is {own}, and the log has {sealed} for version {version}; it may be \
                 left from another node's data; run `memiavl repair`"
            ),
        )),
        Err(error) if error.is_shortage() => Err(error),
        _ => Ok(()),
    }
}

/// Whether the log of the database in `db` has this snapshot's app hash for its version.
pub(crate) fn is_confirmed_by_log(db: &Path, description: &Description) -> bool {
    let log = Log::new(db, description.initial_version);
    peek_app_hash(&log, description.version)
        .is_ok_and(|found| found == Some(description.app_hash()))
}
