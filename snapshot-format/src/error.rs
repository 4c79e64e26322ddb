/// Why bytes could not be read as a record. The caller adds which file they came from.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// The bytes are not what the format allows.
    #[error("{0}")]
    Malformed(String),
    /// The bytes are intact, and a later release wrote them.
    #[error("format {found} is newer than format {supported}")]
    Newer {
        /// The format number in the file.
        found: u32,
        /// The highest format number that this release reads.
        supported: u32,
    },
}

impl FormatError {
    #[cold]
    pub(crate) fn malformed(detail: impl ToString) -> Self {
        Self::Malformed(detail.to_string())
    }

    #[cold]
    pub(crate) fn no_version(number: impl std::fmt::Display) -> Self {
        Self::Malformed(format!("{number} is not a version: the last is {}", crate::Version::MAX))
    }
}
