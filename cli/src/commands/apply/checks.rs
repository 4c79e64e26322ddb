//! What `apply` checks before it commits a block, whole or in parts.

use anyhow::{Result, bail};
use memiavl::{Hash, Version};

use crate::{input::Expected, output::AnswerIsNo};

pub fn warn_of_late_start(version: Version) {
    if version > 1 {
        tracing::warn!(
            "starting an empty chain at version {version}; to join an existing chain at that version, `memiavl restore` its state first"
        );
    }
}

pub fn check_hashes(
    expected: &Expected,
    app_hash: Hash,
    root_of: impl FnMut(&str) -> Option<Hash>,
) -> Result<()> {
    let differences = expected.differences(app_hash, root_of);
    if !differences.is_empty() {
        let (version, lines) = (expected.version, differences.join("\n  "));
        bail!(AnswerIsNo(format!("version {version} is not committed, because\n  {lines}")));
    }
    Ok(())
}
