//! Seeded workloads: the same flags always give the same bytes.

use std::{ops::RangeInclusive, path::Path};

use anyhow::Result;
use memiavl::Version;

use super::{generator::Generator, mixed::Mixed, shape::Shape, steady::Steady};
use crate::input::{Block, Parts, iavl_bench};

/// Yields version 1, and then each block.
pub struct Workload {
    generator: Box<dyn Generator>,
    versions: RangeInclusive<Version>,
}

impl Workload {
    pub fn new(shape: Shape, keys: u32, blocks: u32) -> Self {
        let generator: Box<dyn Generator> = match shape {
            Shape::Mixed => Box::new(Mixed::new(keys)),
            _ => Box::new(Steady::new(shape, keys)),
        };
        Self { generator, versions: 1..=blocks.saturating_add(1) }
    }

    pub fn last_version(&self) -> Version {
        *self.versions.end()
    }

    pub fn write(mut self, dir: &Path) -> Result<()> {
        let mut writer = iavl_bench::Writer::create(dir)?;
        while let Some(block) = self.next_block(&mut Parts::to(&mut |part| writer.push(&part)))? {
            writer.push(&block)?;
        }
        writer.finish(self.generator.store_names())
    }

    pub fn next_block(&mut self, parts: &mut Parts<'_>) -> Result<Option<Block>> {
        let Some(version) = self.versions.next() else { return Ok(None) };
        let mut block = Block::new(format!("generated version {version}"), version);
        self.generator.fill(&mut block, parts).map(|()| Some(block))
    }
}
