//! Text files as people save them: perhaps gzipped, in UTF-16, or with a byte-order mark.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use memiavl::DEFAULT_MAX_DECOMPRESSION_RATIO;

type ByteStream = Box<dyn Read + Send>;
pub type Text = Box<dyn BufRead + Send>;

// Small files can compress very well, and are no danger.
const RATIO_APPLIES_FROM: u64 = 128 << 20;
const MAX_SMALL_BYTES: u64 = 16 << 20;

/// The flags that keep hostile or mistaken input from filling memory.
#[derive(clap::Args, Clone, Copy)]
pub struct Limits {
    /// Refuse a longer line of JSON; the default fits a genesis block of several GB
    #[arg(long, value_name = "BYTES", default_value_t = 16 << 30)]
    pub max_line_bytes: u64,
    /// Refuse compressed input that expands more than N times, checked after the first 128 MiB; 0
    /// for no limit
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_DECOMPRESSION_RATIO)]
    pub max_decompression_ratio: u64,
}

/// How far a file has been read.
#[derive(Clone, Default)]
pub struct Meter {
    read: Arc<AtomicU64>,
    total: Option<u64>,
}

impl Meter {
    pub fn with_total(total: Option<u64>) -> Self {
        Self { total, ..Self::default() }
    }

    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.read.load(Ordering::Relaxed), self.total)
    }

    /// Fails `inflated` once it has given too much for what has been read.
    pub fn limit_inflation(
        &self,
        inflated: impl Read + Send + 'static,
        max_ratio: u64,
    ) -> ByteStream {
        Box::new(Inflating {
            inflated,
            given: 0,
            read_before: self.progress().0,
            meter: self.clone(),
            max_ratio,
        })
    }

    pub fn count_reads(&self, source: impl Read + Send + 'static) -> ByteStream {
        Box::new(Metered(source, self.clone()))
    }
}

struct Metered<R>(R, Meter);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.read.fetch_add(len as u64, Ordering::Relaxed))
    }
}

struct Inflating<R> {
    inflated: R,
    given: u64,
    read_before: u64,
    meter: Meter,
    max_ratio: u64,
}

impl<R: Read> Read for Inflating<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.meter.progress().0 - self.read_before;
        if self.max_ratio > 0
            && self.given > RATIO_APPLIES_FROM
            && self.given / read.max(1) > self.max_ratio
        {
            return Err(io::Error::other(format!(
                "it inflates more than {} times; if that is expected, raise --max-decompression-ratio",
                self.max_ratio
            )));
        }
        self.inflated.read(buffer).inspect(|&len| self.given += len as u64)
    }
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
        anyhow::Ok((decode(meter.count_reads(raw), &meter, max_ratio)?, meter))
    };
    open().with_context(|| format!("cannot read {}", name(path)))
}

fn decode(raw: ByteStream, meter: &Meter, max_ratio: u64) -> Result<Text> {
    let (mut start, mut bytes) = peek(raw)?;
    if start.starts_with(&[0x1f, 0x8b]) {
        (start, bytes) = peek(meter.limit_inflation(MultiGzDecoder::new(bytes), max_ratio))?;
    }
    let missing_mark: &[u8] = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => bail!("it is UTF-32; save it as UTF-8"),
        [b'P', b'K', 3, 4]
        | [0x28, 0xb5, 0x2f, 0xfd]
        | [0xfd, b'7', b'z', b'X']
        | [b'B', b'Z', b'h', _] => {
            bail!("it is compressed, and not with gzip; unpack it first")
        }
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

/// The first four bytes, and a reader that starts with them again.
fn peek(mut source: ByteStream) -> io::Result<(Vec<u8>, ByteStream)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
