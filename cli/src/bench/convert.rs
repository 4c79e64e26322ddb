//! Writes a recording as an iavl-bench directory, which other stores' benchmarks can read.

use std::{fs, path::Path};

use anyhow::{Result, bail, ensure};
use memiavl::Upgrade;

use super::recording::Recording;
use crate::input::{Block, iavl_bench};

const FIXED_STORES: &str = "an iavl-bench directory has the same stores at every version";

/// After a failure the directory is empty, so that a part is not taken for the whole.
pub fn convert(Recording { genesis, blocks }: Recording, dir: &Path) -> Result<()> {
    let stores = stores_of(&genesis)?;
    fs::create_dir_all(dir)?;
    ensure!(fs::read_dir(dir)?.next().is_none(), "it is not empty");

    let write = || {
        let mut writer = iavl_bench::Writer::create(dir)?;
        writer.push(&genesis)?;
        drop(genesis);
        for block in blocks {
            let block = block?;
            check_stores(&block, &stores)?;
            writer.push(&block)?;
        }
        writer.finish(stores)
    };
    write().inspect_err(|_| {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            // The first failure is the one to report.
            drop(fs::remove_file(entry.path()));
        }
    })
}

fn stores_of(genesis: &Block) -> Result<Vec<String>> {
    let (origin, version) = (&genesis.expected.origin, genesis.expected.version);
    ensure!(
        version == 1,
        "{origin}: the first version is {version}, but an iavl-bench directory starts at 1, and the hashes depend on it"
    );
    let mut stores = Vec::new();
    for upgrade in &genesis.upgrades {
        match upgrade {
            Upgrade::Add { name } if stores.contains(name) => {
                bail!("{origin}: it adds store {name:?} twice")
            }
            Upgrade::Add { name } => stores.push(name.clone()),
            _ => bail!("{origin}: it renames or deletes a store, but {FIXED_STORES}"),
        }
    }
    for name in named_stores(genesis) {
        if !stores.contains(name) {
            stores.push(name.clone());
        }
    }
    Ok(stores)
}

fn check_stores(block: &Block, stores: &[String]) -> Result<()> {
    let origin = &block.expected.origin;
    ensure!(block.upgrades.is_empty(), "{origin}: it has upgrades, but {FIXED_STORES}");
    match named_stores(block).find(|name| !stores.contains(name)) {
        Some(name) => bail!("{origin}: store {name:?} is not in version 1, but {FIXED_STORES}"),
        None => Ok(()),
    }
}

fn named_stores(block: &Block) -> impl Iterator<Item = &String> {
    block.stores_to_add.iter().chain(block.stores.iter().map(|(name, _)| name))
}
