use std::{fmt, path::PathBuf};

use serde::{Serialize, Serializer};
use snapshot_format::{Hash, Version};

use crate::{Error, lossy};

/// What [`verify`](crate::verify) found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[must_use = "damage is in the report, not in an error"]
pub struct VerifyReport {
    /// The latest version, if it could be reached.
    pub version: Option<Version>,
    /// Its app hash.
    pub app_hash: Option<Hash>,
    /// Every problem that was found.
    pub problems: Vec<Problem>,
    /// Findings that lose no data, such as a torn write or a missing index.
    pub warnings: Vec<String>,
    /// The versions from this one on are unverified: they depend on Go's log entries, which have no
    /// hash or checksum.
    pub unverified_from: Option<Version>,
}

impl VerifyReport {
    /// Whether no problem was found.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    /// Compares the app hash with one that the caller trusts. A match confirms the versions that
    /// were unverified, and a mismatch is a problem.
    pub fn check_app_hash(&mut self, expected: Hash) {
        match self.app_hash {
            Some(actual) if actual == expected => self.unverified_from = None,
            Some(actual) => self
                .problems
                .push(Problem::new(format!("the app hash is {actual}, not {expected}"))),
            None => {}
        }
    }

    pub(crate) fn blank() -> Self {
        let (problems, warnings) = Default::default();
        Self { version: None, app_hash: None, problems, warnings, unverified_from: None }
    }
}

/// One thing that is wrong.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file or directory that it concerns.
    #[serde(serialize_with = "lossy::optional")]
    pub file: Option<PathBuf>,
    /// The store that it concerns.
    pub store: Option<String>,
    /// The key that it concerns. Serialised as hex.
    #[serde(serialize_with = "as_hex")]
    pub key: Option<Vec<u8>>,
    /// What is wrong, with the file.
    pub message: String,
}

fn as_hex<S: Serializer>(key: &Option<Vec<u8>>, serializer: S) -> Result<S::Ok, S::Error> {
    key.as_ref().map(const_hex::encode).serialize(serializer)
}

impl Problem {
    pub(crate) fn new(message: String) -> Self {
        Self { file: None, store: None, key: None, message }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let file = match &error {
            Error::Io { path, .. }
            | Error::Corrupt { path, .. }
            | Error::NewerFormat { path, .. } => Some(path),
            Error::MissingBase { base, .. } | Error::WrongBase { base, .. } => Some(base),
            _ => None,
        };
        Self { file: file.cloned(), ..Self::new(error.to_string()) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        match (&self.store, &self.key) {
            (Some(store), Some(key)) => {
                write!(f, " (store {store}, key {})", const_hex::encode(key))
            }
            (Some(store), None) => write!(f, " (store {store})"),
            _ => Ok(()),
        }
    }
}
