//! A block on its way from a fork to the next state. Its journals stay behind, for the log to read.

use std::time::{Instant, SystemTime};

use snapshot_format::{Hash, Version};

use super::{OpenBlock, State, pass::Until};
use crate::{Result, layer::Journal, telemetry};

pub(crate) struct Proposal<'a> {
    /// The state that the fork was taken from.
    pub base: &'a State,
    pub version: Version,
    pub(super) block: OpenBlock,
    pub(super) journals: &'a [Journal],
    pub(super) is_hashed: bool,
    pub(super) app_hash: Option<Hash>,
    pub(super) time: Option<SystemTime>,
}

impl Proposal<'_> {
    pub(crate) fn seal(mut self) -> Result<State> {
        if !self.is_hashed {
            let started = Instant::now();
            self.block.hash_journals(self.journals, Until::Sealed)?;
            telemetry::hashed(started.elapsed());
        }
        let app_hash = self.app_hash.unwrap_or_else(|| self.block.app_hash());
        self.block.advance()?;
        Ok(State { time: self.time, ..self.block.seal(app_hash)? })
    }
}
