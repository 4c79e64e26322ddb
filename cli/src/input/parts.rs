//! Hands over a very large first block in parts, so that it need not fit in memory.

use anyhow::Result;

use super::block::{Block, Change};

/// A smaller block stays whole.
pub(super) const WHOLE_BYTES: usize = 256 << 20;
const PART_BYTES: usize = 8 << 20;

pub struct Parts<'a> {
    send: Option<&'a mut dyn FnMut(Block) -> Result<()>>,
    limit: usize,
}

impl<'a> Parts<'a> {
    /// For a block that is wanted whole.
    pub fn none() -> Self {
        Self { send: None, limit: usize::MAX }
    }

    pub fn to(send: &'a mut dyn FnMut(Block) -> Result<()>) -> Self {
        Self { send: Some(send), limit: WHOLE_BYTES }
    }

    pub(super) fn are_wanted(&self) -> bool {
        self.send.is_some()
    }

    /// For a block that is known to be large.
    pub(super) fn begin(&mut self) {
        self.limit = PART_BYTES;
    }

    /// Takes the changes out of a block that is being read, if they are many.
    pub fn offer(&mut self, block: &mut Block) -> Result<()> {
        let Some(send) = &mut self.send else { return Ok(()) };
        if block.bytes.len() + block.len() * size_of::<Change>() < self.limit {
            return Ok(());
        }
        self.limit = PART_BYTES;
        send(Block {
            is_part: true,
            bytes: std::mem::take(&mut block.bytes),
            stores: std::mem::take(&mut block.stores),
            ..Block::new(block.expected.origin.clone(), block.expected.version)
        })
    }
}
