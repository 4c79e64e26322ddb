//! A stream of JSON objects: one a line, or each pretty-printed over several.
//!
//! We find each object ourselves, because serde_json's stream of values refuses the byte-order
//! marks of joined files, and yields a block before it has seen junk on the same line. Only a very
//! long object is parsed from a reader, which is several times slower than from a slice.

use std::{
    fmt,
    io::{self, BufRead, BufReader, Read},
    marker::PhantomData,
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail};
use memiavl::Version;
use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeSeed, IgnoredAny, MapAccess, Visitor},
};

use super::{
    meter::Meter,
    text::{self, Limits, Text},
};
use crate::terminal::printable;

pub struct Objects {
    name: String,
    text: Text,
    pub meter: Meter,
    max_bytes: u64,
    lines_read: u64,
    /// The line on which the object in `buffer` starts.
    first_line: u64,
    buffer: Vec<u8>,
    /// With more bytes than this in `buffer`, the rest of an object stays unread.
    most_buffered: usize,
}

/// What follows the buffered start of an object. No read goes past the end of a line.
struct Rest<'a> {
    objects: &'a mut Objects,
    /// The bytes of the object so far.
    len: u64,
}

impl Read for Rest<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut line = Vec::new();
        let len = self.objects.text.by_ref().take(out.len() as u64).read_until(b'\n', &mut line)?;
        out[..len].copy_from_slice(&line);
        self.objects.lines_read += u64::from(line.ends_with(b"\n"));
        self.len += len as u64;
        self.objects.check_len(self.len).map_err(io::Error::other)?;
        Ok(len)
    }
}

impl Objects {
    pub fn open(path: &Path, limits: Limits) -> Result<Self> {
        let (text, meter) = text::open_metered(path, limits.max_decompression_ratio)?;
        Ok(Self {
            name: text::name(path),
            text,
            meter,
            max_bytes: limits.max_line_bytes,
            lines_read: 0,
            first_line: 0,
            buffer: Vec::new(),
            most_buffered: usize::MAX,
        })
    }

    /// The file and line of the current object.
    pub fn origin(&self) -> String {
        format!("{} line {}", self.name, self.first_line)
    }

    /// Moves to the next object. Returns whether there is one.
    pub fn advance(&mut self) -> Result<bool> {
        self.advance_within(usize::MAX)
    }

    /// The same, but of an object with more bytes than this it reads only the start.
    pub fn advance_within(&mut self, most_buffered: usize) -> Result<bool> {
        self.most_buffered = most_buffered;
        self.buffer.clear();
        self.buffer.shrink_to(16 << 20);
        self.read_object().with_context(|| self.origin())
    }

    fn read_object(&mut self) -> Result<bool> {
        loop {
            self.first_line = self.lines_read + 1;
            match self.peek()? {
                None => return Ok(false),
                Some(b'{') => break,
                Some(b'\n') => self.lines_read += 1,
                // Blanks, the mark of a file that was appended, and the end mark of DOS.
                Some(b' ' | b'\t' | b'\r' | 0xef | 0xbb | 0xbf | 0x1a) => {}
                Some(b'[') => {
                    bail!("this is a JSON array; write one object a line, as `jq -c '.[]'` does")
                }
                Some(other) => {
                    bail!("expected a JSON object, and found \"{}\"", other.escape_ascii())
                }
            }
            self.text.consume(1);
        }
        self.read_line()?;
        if self.is_long() || self.buffer.trim_ascii_end().ends_with(b"}") {
            return Ok(true);
        }
        // Pretty-printed, it ends at a brace that is as little indented as its first.
        let mut tries = 0u32;
        while self.peek()?.is_some_and(|first| first != b'{') {
            let start = self.buffer.len();
            self.read_line()?;
            if self.is_long() {
                break;
            }
            let line = &self.buffer[start..];
            if line.trim_ascii_end().ends_with(b"}") {
                tries += 1;
                // Parsing at every brace would take quadratic time.
                let worth_a_try = line.starts_with(b"}") || tries < 64;
                if worth_a_try
                    && !serde_json::from_slice::<IgnoredAny>(&self.buffer)
                        .is_err_and(|error| error.is_eof())
                {
                    break;
                }
            }
        }
        Ok(true)
    }

    fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.text.fill_buf()?.first().copied())
    }

    fn read_line(&mut self) -> Result<()> {
        const PIECE: usize = 1 << 20;
        loop {
            self.buffer
                .try_reserve(PIECE)
                .map_err(|_| anyhow!("the line does not fit in memory"))?;
            let len = self.text.by_ref().take(PIECE as u64).read_until(b'\n', &mut self.buffer)?;
            self.check_len(self.buffer.len() as u64)?;
            if len == 0 || self.buffer.ends_with(b"\n") {
                self.lines_read += 1;
                return Ok(());
            } else if self.is_long() {
                return Ok(());
            }
        }
    }

    fn check_len(&self, len: u64) -> Result<()> {
        if len > self.max_bytes {
            bail!(
                "the line is longer than the limit of {} bytes; if that is expected, raise --max-line-bytes",
                self.max_bytes
            );
        }
        Ok(())
    }

    /// Whether the current object must be [streamed](Self::stream).
    pub fn is_long(&self) -> bool {
        self.buffer.len() > self.most_buffered
    }

    /// Parses the current object as it reads on. That is slower than from the buffer.
    pub fn stream<T>(&mut self, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T> {
        let start = std::mem::take(&mut self.buffer);
        let (name, first_line) = (self.name.clone(), self.first_line);
        let rest = Rest { len: start.len() as u64, objects: self };
        let mut text = BufReader::with_capacity(64 << 10, io::Cursor::new(start).chain(rest));
        let parsed = seed.deserialize(&mut serde_json::Deserializer::from_reader(&mut text));
        let parsed = parsed.map_err(|error| {
            let line = first_line + (error.line() as u64).saturating_sub(1);
            let what = printable(&shortened(message_of(&error)));
            anyhow!("{name} line {line}: {what} (column {})", error.column())
        })?;
        for byte in text.bytes() {
            match byte? {
                b'\n' => break,
                b' ' | b'\t' | b'\r' => {}
                _ => bail!("{name} line {first_line}: trailing characters"),
            }
        }
        Ok(parsed)
    }

    /// The current object. An error names the line and the field.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        let bytes = self.buffer.trim_ascii_end();
        serde_json::from_slice(bytes).map_err(|error| {
            // Tracking the path slows parsing, so it is done only the second time.
            let tracked = serde_path_to_error::deserialize::<_, T>(
                &mut serde_json::Deserializer::from_slice(bytes),
            );
            let path = tracked
                .err()
                .map(|error| error.path().to_string())
                .filter(|path| path != "." && path != "?");
            let message = message_of(&error);
            let message = match &*message {
                "trailing characters"
                    if bytes.get(..error.column()).is_some_and(|read| read.ends_with(b"\r{")) =>
                {
                    "its lines end in CR alone; save it with LF or CRLF"
                }
                message => message,
            };
            let line = self.first_line + (error.line() as u64).saturating_sub(1);
            let field = path.map(|path| format!("{path}: ")).unwrap_or_default();
            let what = printable(&shortened(field + message));
            anyhow!("{} line {line}: {what} (column {})", self.name, error.column())
        })
    }
}

/// Without its place.
pub fn message_of(error: &serde_json::Error) -> String {
    let message = error.to_string();
    match message.rsplit_once(" at line ") {
        _ if error.is_eof() => "the object is cut short".into(),
        Some((message, _)) => message.into(),
        None => message,
    }
}

/// Serde quotes a misplaced string whole, however long.
fn shortened(mut message: String) -> String {
    const KEPT: usize = 160;
    if message.len() > 3 * KEPT {
        let middle =
            message.floor_char_boundary(KEPT)..message.floor_char_boundary(message.len() - KEPT);
        message.replace_range(middle, "...");
    }
    message
}

/// An object's entries in order. A repeated name is an error, where a map would drop one.
pub struct Entries<T>(pub Vec<(String, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Entries<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Collect<T> {
            type Value = Entries<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object with a field for each store")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entries<T>, A::Error> {
                let (mut entries, mut seen) = (Vec::new(), std::collections::HashSet::new());
                while let Some(name) = map.next_key::<String>()? {
                    if !seen.insert(name.clone()) {
                        return Err(de::Error::custom(format!("duplicate store {name:?}")));
                    }
                    entries.push((name, map.next_value()?));
                }
                Ok(Entries(entries))
            }
        }
        deserializer.deserialize_map(Collect(PhantomData))
    }
}

/// A version, which Cosmos tools write in quotes, and data frames as `7.0`.
pub fn version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Version, D::Error> {
    let written = serde_json::Value::deserialize(deserializer)?;
    let whole = written.as_f64().filter(|number| number.fract() == 0.0).map(|number| number as u64);
    let number = whole.or_else(|| written.as_str()?.trim().parse().ok());
    let version =
        number.and_then(|number| Version::try_from(number).ok()).filter(|&version| version > 0);
    version.ok_or_else(|| {
        de::Error::custom(format!(
            "{:.40} is not a whole number from 1 to {}",
            written.to_string(),
            Version::MAX
        ))
    })
}
