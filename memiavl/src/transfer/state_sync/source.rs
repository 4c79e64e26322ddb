use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use snapshot_format::{
    Version,
    state_sync::{FORMATS, Item, SNAPSHOT_FILE, Snapshot},
};

use super::{
    ExtensionItem,
    chunks::{CheckedChunks, Heading, decode_snapshot, read_chunk},
    dump::read_dump,
    items::ItemReader,
};
use crate::{
    Error, Options, Result, disk,
    error::{IoContext, optional},
    transfer::tar_stream::{Consumed, Counted, TarStream},
};

/// A state-sync snapshot to read, once.
pub struct Source<'a> {
    form: Form<'a>,
    /// Its size, if that is known.
    pub(super) bytes: u64,
}

enum Form<'a> {
    Dump(Box<dyn Read + 'a>),
    /// An archive whose start has been looked at.
    Tar(Box<TarStream<'a>>),
    Directory(PathBuf),
    Stream(Box<dyn Read + 'a>, Version),
}

impl<'a> Source<'a> {
    /// The archive of `<app>d snapshots dump`, also compressed in another way or unpacked, or a
    /// node's chunk directory `data/snapshots/<height>/<format>`, which has no hashes and whose path
    /// gives the height.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if let Some(dir) = chunk_directory(path) {
            return Ok(Self {
                bytes: crate::snapshot::dir::bytes(&dir)?,
                form: Form::Directory(dir),
            });
        }
        if path.is_dir() {
            return Err(Error::invalid_stream(format!(
                "{} has neither {SNAPSHOT_FILE} nor a chunk named 0",
                path.display()
            )));
        }
        let file = File::open(path).context("open", path)?;
        Ok(Self {
            bytes: file.metadata().context("inspect", path)?.len(),
            form: Form::Dump(Box::new(file)),
        })
    }

    /// Whether `path` is for [`open`](Self::open) to read, rather than a database or its snapshot.
    pub fn is_at(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        (path.exists() && !path.is_dir()) || chunk_directory(path).is_some()
    }

    /// An archive, plain or as [`Decompressor`](crate::Decompressor) reads it.
    pub fn from_archive(archive: impl Read + 'a) -> Self {
        Self { form: Form::Dump(Box::new(archive)), bytes: 0 }
    }

    pub(in crate::transfer) fn from_tar(stream: TarStream<'a>, bytes: u64) -> Self {
        Self { form: Form::Tar(Box::new(stream)), bytes }
    }

    /// Chunks, end to end, whose hashes the caller checks.
    pub fn from_stream(stream: impl Read + 'a, version: Version) -> Self {
        Self { form: Form::Stream(Box::new(stream), version), bytes: 0 }
    }

    /// Calls `each` with every extension item, and returns the version that they belong to.
    /// The options apply as in [`import`](super::import::import).
    pub fn read_extensions<E: From<Error>>(
        self,
        options: Options,
        mut each: impl FnMut(ExtensionItem) -> Result<(), E>,
    ) -> Result<Version, E> {
        let mut refusal = None;
        let read = self.read(&options, |Heading { version, .. }, items| {
            let mut first = items.next()?;
            while let Some(Item::Store(_) | Item::Node(_)) = first {
                first = items.next()?;
            }
            let hand_over = |item| {
                refusal = each(item).err();
                if refusal.is_some() { Err(Error::Cancelled) } else { Ok(()) }
            };
            items.read_extensions(first, hand_over).map(|()| version)
        });
        read.map_err(|error| refusal.unwrap_or_else(|| error.into()))
    }

    pub(super) fn read<T>(
        self,
        options: &Options,
        work: impl FnOnce(Heading, &mut ItemReader<'_>) -> Result<T>,
    ) -> Result<T> {
        let begin = |heading: Heading, chunks: &mut dyn Read, consumed: Consumed| {
            if heading.version == 0 {
                return Err(Error::invalid_stream("its height is 0"));
            }
            options.check_is_version(heading.version)?;
            work(heading, &mut ItemReader::new(chunks, &|| consumed.get(), options))
        };
        let consumed = Consumed::default();
        let stream = match self.form {
            Form::Dump(dump) => TarStream::new(dump, options.max_decompression_ratio),
            Form::Tar(stream) => *stream,
            Form::Stream(stream, version) => {
                let mut chunks = Counted(stream, consumed.clone());
                return begin(Heading { version, format: None }, &mut chunks, consumed);
            }
            Form::Directory(dir) => {
                let (heading, snapshot) = describe_directory(&dir, options)?;
                let mut next = |index: usize| {
                    let path = dir.join(index.to_string());
                    optional(File::open(&path).context("open", &path))?
                        .map(|file| read_chunk(Counted(file, consumed.clone())))
                        .transpose()
                };
                let mut chunks = CheckedChunks::new(snapshot, &mut next, options.threads);
                return begin(heading, &mut chunks, consumed.clone());
            }
        };
        let consumed = stream.consumed.clone();
        read_dump(stream, options.threads, |heading, chunks| begin(heading, chunks, consumed))
    }
}

/// Of several formats at one height, the newest.
fn chunk_directory(path: &Path) -> Option<PathBuf> {
    let formats = FORMATS.rev().map(|format| path.join(format.to_string()));
    std::iter::once(path.to_owned())
        .chain(formats)
        .find(|dir| dir.join("0").is_file() || dir.join(SNAPSHOT_FILE).is_file())
}

fn describe_directory(dir: &Path, options: &Options) -> Result<(Heading, Option<Snapshot>)> {
    if let Some(bytes) = optional(disk::read_small(&dir.join(SNAPSHOT_FILE)))? {
        return decode_snapshot(&bytes).map(|(heading, snapshot)| (heading, Some(snapshot)));
    }
    let given = options.at_version.map(|version| Heading { version, format: None });
    let heading = heading_in_name(dir).or(given).ok_or_else(|| {
        Error::invalid_options(format!(
            "{} does not record its height; give the version (--version N)",
            dir.display()
        ))
    })?;
    Ok((heading, None))
}

fn heading_in_name(dir: &Path) -> Option<Heading> {
    let dir = dir.canonicalize().ok()?;
    let format = FORMATS.into_iter().find(|format| dir.ends_with(format.to_string()))?;
    let version = dir.parent()?.file_name()?.to_str()?.parse().ok()?;
    Some(Heading { version, format: Some(format) })
}

impl fmt::Debug for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
