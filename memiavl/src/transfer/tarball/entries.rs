//! Walks a tarball in bounded memory, and refuses one that is cut or unsafe.

use std::{
    cell::Cell,
    io::{self, Read},
};

use tar::EntryType;

use super::layout::steps;
use crate::{Error, Result, limits::within, transfer::tar_stream::TarStream};

// The tar reader holds an entry's long names and notes in memory, whatever size they claim.
const MAX_HEADER_LEN: u64 = 1 << 20;
// Linux's limit for a path.
const MAX_NAME_LEN: u64 = 4096;

pub(super) enum Kind {
    File,
    Directory,
    HardLink(String),
    Symlink(String),
    /// With what it is, for a message.
    Unreadable(&'static str),
}

pub(super) struct Entry<'a> {
    pub name: String,
    pub kind: Kind,
    content: &'a mut dyn Read,
    /// The part of a file that is yet to be read.
    left: u64,
}

impl Entry<'_> {
    /// Fills `piece` with the next bytes of the content. Returns whether there were any.
    pub(super) fn read_piece(&mut self, piece: &mut Vec<u8>) -> Result<bool> {
        let len = self.left.min(1 << 20);
        piece.clear();
        if (self.content.take(len).read_to_end(piece).map_err(unreadable)? as u64) < len {
            return Err(Error::damaged_archive(format!("it is cut short in {:?}", self.name)));
        }
        self.left -= len;
        Ok(len > 0)
    }
}

/// `each` must read every entry to its end.
pub(super) fn walk(
    stream: TarStream<'_>,
    mut each: impl FnMut(&mut Entry<'_>) -> Result<()>,
) -> Result<()> {
    let (allowed, ran_out) = (Cell::new(0), Cell::new(false));
    let mut tar = tar::Archive::new(Watched { stream, allowed: &allowed, ran_out: &ran_out });
    let mut entries = tar.entries().map_err(unreadable)?;
    let mut padding = 0;
    loop {
        allowed.set(padding + MAX_HEADER_LEN);
        let Some(entry) = entries.next() else { break };
        let mut entry = entry.map_err(unreadable)?;
        allowed.set(u64::MAX);
        let ((name, kind), left) = (describe(&mut entry)?, entry.size());
        padding = left.wrapping_neg() % 512;
        each(&mut Entry { name, kind, content: &mut entry, left })?;
    }
    // The tar reader takes a cut between two entries for the end, and the last blocks would be lost.
    if ran_out.get() {
        return Err(Error::damaged_archive("it is cut short"));
    }
    tar.into_inner().stream.finish_at_real_end(unreadable)
}

fn describe(entry: &mut tar::Entry<'_, impl Read>) -> Result<(String, Kind)> {
    let text = |bytes: &[u8]| {
        within("the length of a name in the archive", bytes.len() as u64, MAX_NAME_LEN)
            .map(|()| String::from_utf8_lossy(bytes).into_owned())
    };
    let mut name = text(&entry.path_bytes())?;
    let target = text(&entry.link_name_bytes().unwrap_or_default())?;
    let mut kind = match entry.header().entry_type() {
        EntryType::Regular if name.ends_with('/') => Kind::Directory,
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => Kind::File,
        EntryType::Directory => Kind::Directory,
        EntryType::Link => Kind::HardLink(target),
        EntryType::Symlink => Kind::Symlink(target),
        _ => Kind::Unreadable("is not a regular file"),
    };
    // Only for a file: asked of an entry that is itself a note, this would read all of it.
    if matches!(kind, Kind::File) {
        for note in entry.pax_extensions().map_err(unreadable)?.into_iter().flatten().flatten() {
            if note.key_bytes().starts_with(b"GNU.sparse.") {
                kind = Kind::Unreadable("is stored as a sparse file of the pax format");
            }
            if note.key_bytes() == b"GNU.sparse.name" {
                name = text(note.value_bytes())?;
            }
        }
    }
    if steps(&name).contains(&"..") {
        return Err(Error::unusable_archive(format!("the name {name:?} leads outside it")));
    }
    Ok((name, kind))
}

/// Our own errors come back out of the readers that they went through.
pub(super) fn unreadable(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damaged_archive("it is cut short"),
        _ => {
            Error::damaged_archive(format!("{:.120}", error.to_string().escape_debug().to_string()))
        }
    })
}

struct Watched<'a, 'b> {
    stream: TarStream<'a>,
    /// How many more bytes the tar reader may take.
    allowed: &'b Cell<u64>,
    ran_out: &'b Cell<bool>,
}

impl Read for Watched<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.stream.read(buffer)?;
        self.ran_out.set(len == 0 && !buffer.is_empty());
        let Some(left) = self.allowed.get().checked_sub(len as u64) else {
            return Err(io::Error::other(Error::unusable_archive(format!(
                "the header of an entry is longer than the limit of {MAX_HEADER_LEN} bytes"
            ))));
        };
        self.allowed.set(left);
        Ok(len)
    }
}
