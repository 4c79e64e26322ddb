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

type Bytes = Box<dyn Read + Send>;
pub type Text = Box<dyn BufRead + Send>;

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

    pub fn reading(&self) -> (u64, Option<u64>) {
        (self.read.load(Ordering::Relaxed), self.total)
    }

    pub fn watch(&self, source: impl Read + Send + 'static) -> Bytes {
        Box::new(Metered(source, self.clone()))
    }
}

struct Metered<R>(R, Meter);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.read.fetch_add(len as u64, Ordering::Relaxed))
    }
}

pub fn name(path: &Path) -> String {
    if path == "-" { "stdin".into() } else { path.display().to_string() }
}

/// The file as UTF-8; `-` is stdin.
pub fn open(path: &Path) -> Result<Text> {
    open_metered(path).map(|(text, _)| text)
}

pub fn open_metered(path: &Path) -> Result<(Text, Meter)> {
    let open = || {
        let (raw, total): (Bytes, _) = if path == "-" {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(path)?;
            let total = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
            (Box::new(file), total)
        };
        let meter = Meter::with_total(total);
        anyhow::Ok((decode(meter.watch(raw))?, meter))
    };
    open().with_context(|| format!("cannot read {}", name(path)))
}

fn decode(raw: Bytes) -> Result<Text> {
    let (mut start, mut bytes) = peek(raw)?;
    if start.starts_with(&[0x1f, 0x8b]) {
        (start, bytes) = peek(Box::new(MultiGzDecoder::new(bytes)))?;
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
fn peek(mut source: Bytes) -> io::Result<(Vec<u8>, Bytes)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
