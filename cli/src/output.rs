//! Results on stdout, as aligned text or JSON.

use std::{
    fmt::{self, Display},
    io::{self, BufWriter, StdoutLock, Write},
    time::Duration,
};

use anyhow::Result;
use memiavl::Version;
use rustix::event::{PollFd, PollFlags, poll};
use serde::Serialize;

use crate::{progress, terminal::is_printable};

/// The command worked, and its answer is no. The exit status is 1.
#[derive(Debug)]
pub struct AnswerIsNo(pub String);

impl Display for AnswerIsNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for AnswerIsNo {}

pub struct Output {
    pub json: bool,
    stdout: BufWriter<StdoutLock<'static>>,
    reader_has_gone: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            stdout: BufWriter::with_capacity(64 << 10, io::stdout().lock()),
            reader_has_gone: false,
        }
    }

    /// Whether all that went wrong is that stdout is a pipe that has been closed.
    pub fn is_closed_pipe(&self, error: &anyhow::Error) -> bool {
        let is_broken = |cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe;
        self.reader_has_gone
            && error.chain().any(|cause| match cause.downcast_ref() {
                Some(memiavl::Error::StreamOutput { cause, .. }) => is_broken(cause),
                _ => cause.downcast_ref().is_some_and(is_broken),
            })
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        Ok(writeln!(self, "{text}")?)
    }

    pub fn json_line(&mut self, value: &impl Serialize) -> Result<()> {
        let mut json = serde_json::Serializer::with_formatter(&mut *self, PrintableJson);
        value.serialize(&mut json).map_err(io::Error::from)?;
        self.line("")
    }

    /// Prints `value` as JSON, or else the named fields.
    pub fn report(
        &mut self,
        value: &impl Serialize,
        fields: &[(&str, &dyn Display)],
    ) -> Result<()> {
        if self.json { self.json_line(value) } else { self.fields(fields) }
    }

    /// One field a line, leaving out those that print as nothing.
    pub fn fields(&mut self, fields: &[(&str, &dyn Display)]) -> Result<()> {
        let rows = fields.iter().map(|(name, value)| [name.to_string(), value.to_string()]);
        self.table(rows.filter(|[_, value]| !value.is_empty()), [Align::Left; 2])
    }

    pub fn table<const N: usize>(
        &mut self,
        rows: impl IntoIterator<Item = [String; N]>,
        align: [Align; N],
    ) -> Result<()> {
        let rows: Vec<_> = rows.into_iter().collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in rows {
            let cells =
                row.iter().zip(widths).zip(align).map(|((cell, width), align)| match align {
                    Align::Left => format!("{cell:<width$}"),
                    Align::Right => format!("{cell:>width$}"),
                });
            self.line(cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }

    /// Sleeps, but fails as soon as stdout is closed, which no write might come to notice.
    pub fn wait_unless_closed(&mut self, time: Duration) -> Result<()> {
        let mut watched = [PollFd::new(self.stdout.get_ref(), PollFlags::empty())];
        let _ = poll(&mut watched, Some(&time.try_into()?));
        let closed =
            watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP | PollFlags::NVAL);
        Ok(self.check_write(if closed { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) })?)
    }

    fn check_write<T>(&mut self, result: io::Result<T>) -> io::Result<T> {
        result.map_err(|error| {
            self.reader_has_gone |= error.kind() == io::ErrorKind::BrokenPipe;
            io::Error::new(error.kind(), format!("cannot write to stdout: {error}"))
        })
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.stdout.write(bytes);
        self.check_write(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = progress::suspend(|| self.stdout.flush());
        self.check_write(flushed)
    }
}

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

/// The value, or nothing.
/// Each is a first and a last version.
pub fn ranges<'a>(all: impl IntoIterator<Item = &'a (Version, Version)>) -> String {
    joined(all.into_iter().map(|(first, last)| format!("{first} to {last}")))
}

pub fn or_blank(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

pub fn joined(values: impl IntoIterator<Item = impl Display>) -> String {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().join(", ")
}

/// Serde escapes only the controls that JSON forbids.
struct PrintableJson;

impl serde_json::ser::Formatter for PrintableJson {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let mut rest = text;
        while let Some((at, c)) = rest.char_indices().find(|&(_, c)| !is_printable(c)) {
            out.write_all(&rest.as_bytes()[..at])?;
            c.encode_utf16(&mut [0; 2]).iter().try_for_each(|unit| write!(out, "\\u{unit:04x}"))?;
            rest = &rest[at + c.len_utf8()..];
        }
        out.write_all(rest.as_bytes())
    }
}

pub const TRY_REPAIR: &str = "`memiavl repair DB --dry-run` shows what can be saved";

/// An item of `problems`. It is an object so that it can gain fields.
#[derive(Serialize)]
pub struct Message {
    pub message: String,
}

impl Message {
    pub fn of(problem: impl ToString) -> Self {
        Self { message: problem.to_string() }
    }
}
