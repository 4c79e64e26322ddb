//! Text files as people save them: perhaps compressed, in UTF-16, or with a byte-order mark.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use memiavl::{DEFAULT_MAX_DECOMPRESSION_RATIO, Decompressor, parse_size};

use super::meter::{ByteStream, Meter, inflate, peek};

pub type Text = Box<dyn BufRead + Send>;

/// What compressors add to a name. It helps to find a file; the content tells how to read it.
pub const COMPRESSED_SUFFIXES: [&str; 3] = [".gz", ".lz4", ".zst"];
const MAX_SMALL_BYTES: u64 = 16 << 20;

/// The flags that keep hostile or mistaken input from filling memory.
#[derive(clap::Args, Clone, Copy)]
pub struct Limits {
    /// Refuse a longer line of JSON; the default fits a genesis block of several GB
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "16GiB")]
    pub max_line_bytes: u64,
    /// Refuse compressed input that expands more than N times, checked after the first 128 MiB; 0
    /// for no limit
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_DECOMPRESSION_RATIO)]
    pub max_decompression_ratio: u64,
}

pub fn name(path: &Path) -> String {
    if path == "-" { "stdin".into() } else { path.display().to_string() }
}

/// The file as UTF-8; `-` is stdin.
pub fn open(path: &Path) -> Result<Text> {
    open_metered(path, DEFAULT_MAX_DECOMPRESSION_RATIO).map(|(text, _)| text)
}

/// A file of settings, whole. Their keys and values are ASCII, so comments may be in any code page.
pub fn read_small(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = open(path)?.take(MAX_SMALL_BYTES + 1).read_to_end(&mut bytes);
    if read.with_context(|| format!("cannot read {}", name(path)))? as u64 > MAX_SMALL_BYTES {
        bail!("{} is longer than the limit of {MAX_SMALL_BYTES} bytes", name(path));
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

pub fn open_metered(path: &Path, max_ratio: u64) -> Result<(Text, Meter)> {
    let open = || {
        let (raw, total): (ByteStream, _) = if path == "-" {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path)?;
            let total = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
            (Box::new(file), total)
        };
        let meter = Meter::with_total(total);
        anyhow::Ok((decode(meter.count_reads(raw), max_ratio)?, meter))
    };
    open().with_context(|| format!("cannot read {}", name(path)))
}

fn decode(raw: ByteStream, max_ratio: u64) -> Result<Text> {
    let (start, bytes) = peek(inflate(raw, Decompressor::new, max_ratio), 4)?;
    let missing_mark: &[u8] = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => bail!("it is UTF-32; save it as UTF-8"),
        [1..=255, 0, _, 0] => &[0xff, 0xfe],
        [0, 1..=255, 0, _] => &[0xfe, 0xff],
        _ => &[],
    };
    let utf8 = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(missing_mark.chain(bytes));
    Ok(Box::new(BufReader::with_capacity(256 << 10, utf8)))
}
