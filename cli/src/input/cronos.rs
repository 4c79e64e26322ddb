//! The directories that `cronosd changeset dump` writes: for each store, runs of versions.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use memiavl::{Decompressor, MAX_KEY_LEN, MAX_VALUE_LEN, Version};

use super::{
    block::Block,
    iavl_bench::read_delimited,
    meter::{ByteStream, Meter, inflate, peek},
    parts::Parts,
    source::BlockSource,
    text::{COMPRESSED_SUFFIXES, Text},
};

// A flipped bit in a version must not become millions of empty blocks.
const MAX_EMPTY_RUN: Version = 100_000;

pub struct Directory {
    dir: PathBuf,
    stores: Vec<StoreFiles>,
    committed: Version,
    /// The version of the last block that was given out.
    last: Option<Version>,
    meter: Meter,
}

struct StoreFiles {
    name: String,
    /// The files that are yet to be opened, with the version in each one's name.
    files: VecDeque<(u64, PathBuf)>,
    open: Option<(PathBuf, Text)>,
    /// The versions that the names of the files leave to `open`.
    span: Range<u64>,
    /// The version and size of the change set at which `open` stands.
    next: Option<(Version, u64)>,
    last: Version,
    first: Option<Version>,
    max_ratio: u64,
}

fn sorted_entries(dir: &Path) -> Result<Vec<(String, PathBuf)>> {
    let entries = fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.with_context(|| format!("cannot list {}", dir.display()))?;
    let mut entries: Vec<_> = entries
        .iter()
        .map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
        .collect();
    entries.retain(|(name, _)| !name.starts_with('.'));
    entries.sort();
    Ok(entries)
}

fn files_of(store: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for (name, path) in sorted_entries(store)? {
        let Some(rest) = name.strip_prefix("block-") else { continue };
        let mut suffixes = [".zz", ".snappy"].iter().chain(&COMPRESSED_SUFFIXES);
        let number = suffixes.find_map(|suffix| rest.strip_suffix(suffix)).unwrap_or(rest).parse();
        // Passing over it would leave out blocks without a word.
        files.push((
            number.ok().with_context(|| {
                format!(
                    "{} is not named block-N, plain or with .zz, .snappy, .gz, .lz4 or .zst",
                    path.display()
                )
            })?,
            path,
        ));
    }
    files.sort();
    Ok(files)
}

impl Directory {
    /// `None` if no store's directory has any such file.
    pub fn open(dir: &Path, committed: Version, max_ratio: u64) -> Result<Option<Self>> {
        let mut stores = Vec::new();
        for (name, path) in sorted_entries(dir)?.into_iter().filter(|(_, path)| path.is_dir()) {
            stores.push(StoreFiles {
                name,
                files: files_of(&path)?.into(),
                open: None,
                span: 0..0,
                next: None,
                last: 0,
                first: None,
                max_ratio,
            });
        }
        stores.retain(|store| !store.files.is_empty());
        let sizes = stores
            .iter()
            .flat_map(|store| &store.files)
            .filter_map(|(_, path)| path.metadata().ok())
            .map(|file| file.len());
        let meter = Meter::with_total(Some(sizes.sum()));
        for store in &mut stores {
            store.advance(&meter)?;
            store.first = store.next.map(|(version, _)| version);
        }
        Ok((!stores.is_empty()).then(|| Self {
            dir: dir.to_owned(),
            stores,
            committed,
            last: None,
            meter,
        }))
    }
}

impl BlockSource for Directory {
    fn next_block(&mut self, parts: &mut Parts<'_>) -> Result<Option<Block>> {
        loop {
            for store in self.stores.iter_mut().filter(|store| store.next.is_none()) {
                store.advance(&self.meter)?;
            }
            let heads = self
                .stores
                .iter()
                .filter_map(|store| Some((store.next?.0, &store.open.as_ref()?.0)));
            let Some((nearest, file)) = heads.min() else { return Ok(None) };
            if let Some(last) = self.last.filter(|&last| nearest - last > MAX_EMPTY_RUN) {
                bail!(
                    "{}: no store has a version between {last} and {nearest}, and the limit for such a gap is {MAX_EMPTY_RUN}",
                    file.display()
                );
            }
            // A version that no store mentions is a block without changes.
            let version = self
                .last
                .map_or(nearest, |last| nearest.min(last.max(self.committed).saturating_add(1)));
            self.last = Some(version);
            let mut block =
                Block::new(format!("{} version {version}", self.dir.display()), version);
            for store in &mut self.stores {
                if store.first == Some(version) {
                    block.stores_to_add.push(store.name.clone());
                }
                store.read_into(&mut block, parts)?;
            }
            if version > self.committed {
                return Ok(Some(Block { progress: self.meter.progress(), ..block }));
            }
        }
    }

    fn meter(&self) -> Meter {
        self.meter.clone()
    }
}

impl StoreFiles {
    /// Reads the head of the next change set, if there is one.
    fn advance(&mut self, meter: &Meter) -> Result<()> {
        loop {
            if let Some((path, file)) = &mut self.open {
                self.next =
                    read_head(file, self.last).with_context(|| path.display().to_string())?;
                if let Some((version, _)) = self.next {
                    ensure!(
                        self.span.contains(&version.into()),
                        "{} has version {version}, which belongs in another file according to the names of the files",
                        path.display()
                    );
                    self.last = version;
                    return Ok(());
                }
            }
            self.open = None;
            let Some((first, path)) = self.files.pop_front() else { return Ok(()) };
            self.span = first..self.files.front().map_or(u64::MAX, |(next, _)| *next);
            let file = File::open(&path)
                .and_then(|file| self.decompress(meter.count_reads(file), &path))
                .with_context(|| format!("cannot read {}", path.display()))?;
            self.open = Some((path, Box::new(BufReader::new(file))));
        }
    }

    fn decompress(&self, raw: ByteStream, path: &Path) -> io::Result<ByteStream> {
        let (start, raw) = peek(raw, 16)?;
        // A plain file starts with a version and a size, and some versions look like a magic number.
        let is_plain = match start.as_chunks() {
            (&[version, len], _) => {
                let [version, len] = [version, len].map(u64::from_le_bytes);
                version <= Version::MAX.into() && self.span.contains(&version) && len < 1 << 40
            }
            _ => false,
        };
        let zlib = |raw| inflate(raw, flate2::read::ZlibDecoder::new, self.max_ratio);
        Ok(match start[..] {
            _ if is_plain => raw,
            // Only snappy writes nothing for nothing, so this is a copy that failed.
            [] if path.extension().is_some_and(|extension| extension != "snappy") => {
                return Err(io::Error::other("it is empty, which a compressed file never is"));
            }
            [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..] => zlib(raw),
            [0xff, 6, 0, 0, b's', b'N', ..] => Box::new(snap::read::FrameDecoder::new(raw)),
            // zlib with a small window has no magic number to speak of.
            [method, ..] if method & 0x8f == 8 && path.extension() == Some("zz".as_ref()) => {
                zlib(raw)
            }
            _ => inflate(raw, Decompressor::new, self.max_ratio),
        })
    }

    fn read_into(&mut self, block: &mut Block, parts: &mut Parts<'_>) -> Result<()> {
        let due = self.next.take_if(|(version, _)| *version == block.expected.version);
        let (Some((version, len)), Some((path, file))) = (due, &mut self.open) else {
            return Ok(());
        };
        read_pairs(&mut file.take(len), &self.name, block, parts)
            .with_context(|| format!("{}, version {version}", path.display()))
    }
}

fn read_head(file: &mut Text, last: Version) -> Result<Option<(Version, u64)>> {
    if file.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut head = [[0; 8]; 2];
    file.read_exact(head.as_flattened_mut())
        .with_context(|| format!("it is cut short after version {last}"))?;
    let [version, len] = head.map(i64::from_le_bytes);
    match (Version::try_from(version), u64::try_from(len)) {
        (Ok(version), Ok(len)) if version > last => Ok(Some((version, len))),
        _ if version > Version::MAX.into() => {
            bail!("it has version {version}, and the limit is {}", Version::MAX)
        }
        _ => bail!("version {version} with {len} bytes cannot follow version {last}"),
    }
}

fn read_pairs(
    pairs: &mut std::io::Take<&mut Text>,
    store: &str,
    block: &mut Block,
    parts: &mut Parts<'_>,
) -> Result<()> {
    let (mut key, mut value, mut delete) = (Vec::new(), Vec::new(), [0]);
    while pairs.limit() > 0 {
        pairs.read_exact(&mut delete).context("it is cut short")?;
        ensure!(delete[0] <= 1, "a pair starts with {}, not 0 or 1", delete[0]);
        read_delimited(pairs, &mut key, MAX_KEY_LEN).context("a key")?;
        if delete == [0] {
            read_delimited(pairs, &mut value, MAX_VALUE_LEN).context("a value")?;
        }
        block.try_push(store, &key, (delete == [0]).then_some(&value))?;
        parts.offer(block)?;
    }
    Ok(())
}
