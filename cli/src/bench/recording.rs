//! A workload from any input of `apply`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use memiavl::Version;

use crate::input::{
    self, Block, BlockSource, Expected, Parts,
    text::{self, Limits},
};

pub struct Recording {
    pub genesis: Block,
    pub blocks: LaterBlocks,
}

/// Yields the blocks that `apply` would commit after the first.
pub struct LaterBlocks {
    source: Box<dyn BlockSource>,
    version: Version,
    last_wanted: Version,
}

impl Recording {
    /// Reads no more than `blocks` after the first.
    pub fn open(path: &Path, blocks: u32, limits: Limits) -> Result<Self> {
        let mut source = input::open(path, 0, limits)?;
        let genesis = source.next_block(&mut Parts::none())?;
        let genesis = genesis.with_context(|| format!("{} has no blocks", text::name(path)))?;
        let version = genesis.expected.version;
        let last_wanted = version.saturating_add(blocks);
        Ok(Self { genesis, blocks: LaterBlocks { source, version, last_wanted } })
    }
}

impl LaterBlocks {
    /// Of a directory, without reading the blocks up to `version`.
    pub fn after(version: Version, path: &Path, blocks: u32, limits: Limits) -> Result<Self> {
        let source = input::open(path, version, limits)?;
        Ok(Self { source, version, last_wanted: version.saturating_add(blocks) })
    }

    fn read(&mut self) -> Result<Option<Block>> {
        while self.version < self.last_wanted
            && let Some(block) = self.source.next_block(&mut Parts::none())?
        {
            let (Expected { origin, version, .. }, next) = (&block.expected, self.version + 1);
            if *version > next {
                bail!("{origin}: the next block is {next}, not {version}");
            }
            if *version == next {
                self.version = next;
                return Ok(Some(block));
            }
            tracing::warn!("{origin}: the input goes back to version {version}, which is skipped");
        }
        Ok(None)
    }
}

impl Iterator for LaterBlocks {
    type Item = Result<Block>;

    fn next(&mut self) -> Option<Result<Block>> {
        self.read().transpose()
    }
}
