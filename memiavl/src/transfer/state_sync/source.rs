use std::{
    cell::Cell,
    fmt,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use snapshot_format::{
    Version,
    state_sync::{FORMAT, Item, SNAPSHOT_FILE},
};

use super::{
    ExtensionItem,
    archive::read_archive,
    chunks::{CheckedChunks, decode_snapshot, read_chunk},
    items::ItemReader,
};
use crate::{
    Error, Options, Result, disk,
    error::{IoContext, optional},
};

/// A state-sync snapshot to read, once.
pub struct Source<'a> {
    form: Form<'a>,
    /// Its size, if that is known.
    pub(super) bytes: u64,
}

enum Form<'a> {
    Archive(Box<dyn Read + 'a>),
    Directory(PathBuf),
    Stream(Box<dyn Read + 'a>, Version),
}

impl<'a> Source<'a> {
    /// The archive of `<app>d snapshots dump`, also unzipped or unpacked, or a node's chunk
    /// directory `data/snapshots/<height>/3`, which has no hashes and whose path gives the height.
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
            form: Form::Archive(Box::new(file)),
        })
    }

    /// Whether `path` is for [`open`](Self::open) to read, rather than a database or its snapshot.
    pub fn is_at(path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        (path.exists() && !path.is_dir()) || chunk_directory(path).is_some()
    }

    /// An archive, gzipped or not.
    pub fn from_archive(archive: impl Read + 'a) -> Self {
        Self { form: Form::Archive(Box::new(archive)), bytes: 0 }
    }

    /// Chunks, end to end, whose hashes the caller checks.
    pub fn from_stream(stream: impl Read + 'a, version: Version) -> Self {
        Self { form: Form::Stream(Box::new(stream), version), bytes: 0 }
    }

    /// Calls `each` with every extension item, and returns the version that they belong to.
    /// The options apply as in [`import`](super::import).
    pub fn read_extensions<E: From<Error>>(
        self,
        options: Options,
        mut each: impl FnMut(ExtensionItem) -> Result<(), E>,
    ) -> Result<Version, E> {
        let mut refusal = None;
        let read = self.read(&options, |version, items| {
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
        work: impl FnOnce(Version, &mut ItemReader<'_>) -> Result<T>,
    ) -> Result<T> {
        let consumed = Cell::new(0);
        let begin = |version: Version, chunks: &mut dyn Read| {
            if version == 0 {
                return Err(Error::invalid_stream("its height is 0"));
            }
            options.check_is_version(version)?;
            work(
                version,
                &mut ItemReader::new(chunks, &|| consumed.get(), options.max_decompression_ratio),
            )
        };
        match self.form {
            Form::Stream(stream, version) => begin(version, &mut Counted(stream, &consumed)),
            Form::Archive(archive) => read_archive(Counted(archive, &consumed), begin),
            Form::Directory(dir) => {
                let described = optional(disk::read_small(&dir.join(SNAPSHOT_FILE)))?
                    .map(|bytes| decode_snapshot(&bytes))
                    .transpose()?;
                let version = described
                    .as_ref()
                    .map(|(version, _)| *version)
                    .or_else(|| height_in_name(&dir))
                    .or(options.at_version);
                let unknown = || {
                    Error::invalid_options(format!(
                        "{} does not record its height; give the version (--version N)",
                        dir.display()
                    ))
                };
                let mut next = |index: usize| {
                    let path = dir.join(index.to_string());
                    optional(File::open(&path).context("open", &path))?
                        .map(|file| read_chunk(Counted(file, &consumed)))
                        .transpose()
                };
                begin(
                    version.ok_or_else(unknown)?,
                    &mut CheckedChunks::new(described.map(|(_, snapshot)| snapshot), &mut next),
                )
            }
        }
    }
}

fn chunk_directory(path: &Path) -> Option<PathBuf> {
    [path.to_owned(), path.join(FORMAT.to_string())]
        .into_iter()
        .find(|dir| dir.join("0").is_file() || dir.join(SNAPSHOT_FILE).is_file())
}

fn height_in_name(dir: &Path) -> Option<Version> {
    let dir = dir.canonicalize().ok().filter(|dir| dir.ends_with(FORMAT.to_string()))?;
    dir.parent()?.file_name()?.to_str()?.parse().ok()
}

struct Counted<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1.update(|count| count + len as u64))
    }
}

impl fmt::Debug for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
