//! The change-set directories of cosmos/iavl-bench: one file of protobuf pairs for each version.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, BufWriter, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use memiavl::{Decompressor, Upgrade, Version};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{
    block::Block,
    meter::{Meter, inflate},
    parts::Parts,
    source::BlockSource,
    text,
};

pub const INFO: &str = "changeset_info.json";

#[derive(Serialize, Deserialize)]
struct ChangesetInfo {
    versions: Version,
    store_names: Vec<String>,
}

#[derive(Message)]
struct Pair {
    #[prost(string, tag = "1")]
    store_key: String,
    #[prost(bool, tag = "2")]
    delete: bool,
    #[prost(bytes = "vec", tag = "3")]
    key: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    value: Vec<u8>,
}

fn file_of(dir: &Path, version: Version) -> PathBuf {
    dir.join(format!("{version:09}.delimpb"))
}

/// The file of this version, under its own name or the one that a compressor gave it.
fn find_file(dir: &Path, version: Version) -> PathBuf {
    let plain = file_of(dir, version);
    let renamed =
        text::COMPRESSED_SUFFIXES.iter().map(|suffix| plain.with_added_extension(&suffix[1..]));
    std::iter::once(plain.clone()).chain(renamed).find(|path| path.exists()).unwrap_or(plain)
}

pub struct Directory {
    dir: PathBuf,
    info: ChangesetInfo,
    last_read: Version,
    meter: Meter,
    max_ratio: u64,
}

impl Directory {
    pub fn open(dir: &Path, after: Version, max_ratio: u64) -> Result<Self> {
        let path = dir.join(INFO);
        let info: ChangesetInfo = serde_json::from_str(&text::read_small(&path)?)
            .with_context(|| path.display().to_string())?;
        let sizes = (after..info.versions)
            .map_while(|before| find_file(dir, before + 1).metadata().ok())
            .map(|file| file.len());
        Ok(Self {
            meter: Meter::with_total(Some(sizes.sum())),
            dir: dir.to_owned(),
            info,
            last_read: after,
            max_ratio,
        })
    }

    fn read(&self, path: &Path, block: &mut Block, parts: &mut Parts<'_>) -> Result<()> {
        let raw = self.meter.count_reads(File::open(path)?);
        let mut file =
            BufReader::with_capacity(256 << 10, inflate(raw, Decompressor::new, self.max_ratio));
        let (mut bytes, mut pair, mut count) = (Vec::new(), Pair::default(), 0u64);
        while !file.fill_buf()?.is_empty() {
            count += 1;
            pair.clear();
            let read = read_delimited(&mut file, &mut bytes, MAX_PAIR_BYTES)
                .and_then(|()| Ok(pair.merge(bytes.as_slice())?));
            read.with_context(|| format!("pair {count}"))?;
            if !self.info.store_names.contains(&pair.store_key) {
                bail!("pair {count} is for store {:?}, which {INFO} does not list", pair.store_key);
            }
            block.try_push(&pair.store_key, &pair.key, (!pair.delete).then_some(&pair.value))?;
            parts.offer(block)?;
        }
        Ok(())
    }
}

const MAX_PAIR_BYTES: usize = memiavl::MAX_KEY_LEN + memiavl::MAX_VALUE_LEN + 1024;

/// Reads a varint length, and then that many bytes into `bytes`.
pub(super) fn read_delimited(
    input: &mut impl BufRead,
    bytes: &mut Vec<u8>,
    max_len: usize,
) -> Result<()> {
    bytes.clear();
    for byte in input.bytes().take(10) {
        if *bytes.push_mut(byte?) < 0x80 {
            break;
        }
    }
    let len = prost::decode_length_delimiter(bytes.as_slice())
        .context("a length is cut short or malformed")?;
    if len > max_len {
        bail!("it claims {len} bytes, and the limit is {max_len}");
    }
    bytes.clear();
    if input.take(len as u64).read_to_end(bytes)? < len {
        bail!("it is cut short");
    }
    Ok(())
}

impl BlockSource for Directory {
    fn next_block(&mut self, parts: &mut Parts<'_>) -> Result<Option<Block>> {
        if self.last_read >= self.info.versions {
            return Ok(None);
        }
        self.last_read += 1;
        let path = find_file(&self.dir, self.last_read);
        let mut block = Block::new(path.display().to_string(), self.last_read);
        if self.last_read == 1 {
            block.upgrades = self
                .info
                .store_names
                .iter()
                .map(|name| Upgrade::Add { name: name.clone() })
                .collect();
        }
        self.read(&path, &mut block, parts).with_context(|| path.display().to_string())?;
        Ok(Some(Block { progress: self.meter.progress(), ..block }))
    }

    fn meter(&self) -> Meter {
        self.meter.clone()
    }
}

/// Writes blocks, which start at version 1, as such a directory.
pub struct Writer {
    dir: PathBuf,
    versions: Version,
    /// That of a block which has come in part.
    file: Option<BufWriter<File>>,
}

impl Writer {
    pub fn create(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir)?;
        Ok(Self { dir: dir.to_owned(), versions: 0, file: None })
    }

    pub fn push(&mut self, block: &Block) -> Result<()> {
        let mut file = match self.file.take() {
            Some(file) => file,
            None => BufWriter::new(File::create_new(file_of(&self.dir, self.versions + 1))?),
        };
        let (mut pair, mut encoded) = (Pair::default(), Vec::new());
        for (store, changes) in &block.stores {
            store.clone_into(&mut pair.store_key);
            for change in changes {
                let value = block.value(change);
                pair.delete = value.is_none();
                block.key(change).clone_into(&mut pair.key);
                value.unwrap_or_default().clone_into(&mut pair.value);
                encoded.clear();
                pair.encode_length_delimited(&mut encoded)?;
                file.write_all(&encoded)?;
            }
        }
        if block.is_part {
            self.file = Some(file);
            return Ok(());
        }
        self.versions += 1;
        // Else the kernel would write it out in the middle of a measurement.
        Ok(file.into_inner()?.sync_all()?)
    }

    pub fn finish(self, store_names: Vec<String>) -> Result<()> {
        let info = ChangesetInfo { versions: self.versions, store_names };
        Ok(fs::write(self.dir.join(INFO), serde_json::to_vec(&info)?)?)
    }
}
