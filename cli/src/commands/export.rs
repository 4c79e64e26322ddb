use std::{
    fs::File,
    io::{self, IsTerminal, Seek, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use memiavl::{
    View,
    state_sync::{Exporter, Metadata, Source},
};
use serde_json::json;

use crate::{
    dump_file::DumpFile, locate::ReadFlags, output::Output, progress, unpack::UnpackFlags,
};

const STEP_BYTES: u64 = 32 << 20;

/// Write a state-sync dump, for `<app>d snapshots load` or `memiavl restore`
///
/// The dump starts with the hashes of its chunks, so for stdout the chunks are first written to
/// a temporary file in $TMPDIR.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl export ~/.mychain state.tar.gz --version 1200
  memiavl export state.db state.tar.gz --extensions state.db/extensions-1200.tar.gz
  memiavl export state.db - | memiavl restore - replica.db")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// The dump to write (- for stdout)
    file: PathBuf,
    /// Add the extension items, such as CosmWasm code, of this dump or chunk directory
    #[arg(long, value_name = "SOURCE")]
    extensions: Option<PathBuf>,
    /// The format that the dump names; the node takes only its own. Older nodes have 1 or 2
    #[arg(long, value_name = "1|2|3", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=3))]
    format: u32,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    unpack_flags: UnpackFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if self.file == Path::new("-") {
            if io::stdout().is_terminal() {
                bail!("cannot write a dump to a terminal; name a file, or use a pipe");
            }
            let (view, dir) = (self.read_flags.view(&self.db)?, std::env::temp_dir());
            let (mut stream, metadata) = self.export(&view, &dir, tempfile::tempfile_in)?;
            stream.rewind()?;
            return Ok(metadata.write_archive(stream, output)?);
        }
        if self.file.is_dir() || (self.file.exists() && !(self.force && self.file.is_file())) {
            bail!(
                "{} exists; name another file{}",
                self.file.display(),
                if self.file.is_file() { ", or add --force" } else { ", or - for stdout" }
            );
        }
        let view = self.read_flags.view(&self.db)?;
        let beside =
            self.file.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        let keys = view.stores().map(|store| store.len()).sum();
        let (dump, metadata) = self.export(&view, beside, |dir| DumpFile::create_in(dir, keys))?;
        let save = || {
            dump.finish(&metadata, beside)?.persist(&self.file)?;
            anyhow::Ok(File::open(beside)?.sync_all()?)
        };
        save().with_context(|| format!("cannot write {}", self.file.display()))?;

        let (version, app_hash, chunks) =
            (view.version(), view.app_hash(), metadata.chunk_hashes.len());
        let (bytes, size) = (metadata.bytes, HumanBytes(metadata.bytes));
        output.report(
            &json!({ "version": version, "app_hash": app_hash, "chunks": chunks, "bytes": bytes, "format": self.format }),
            &[("version", &version), ("app hash", &app_hash), ("chunks", &chunks), ("size", &size), ("format", &self.format)],
        )
    }

    fn export<'a, W: Write>(
        &self,
        view: &View,
        dir: &'a Path,
        create_in: impl FnOnce(&'a Path) -> io::Result<W>,
    ) -> Result<(W, Metadata)> {
        let options = self.unpack_flags.options()?;
        let extensions =
            self.extensions.as_ref().map(Source::open).transpose().context("--extensions")?;
        let file = create_in(dir).with_context(|| format!("cannot write in {}", dir.display()))?;
        let mut exporter = Exporter::with_options(view.clone(), file, &options);
        while !exporter.step(STEP_BYTES)? {
            progress::report(exporter.progress());
        }
        if let Some(source) = extensions {
            let mut items = 0;
            let add = |item| exporter.add_extension(item).map(|()| items += 1);
            let version = source.read_extensions(options, add).context("--extensions")?;
            if items == 0 {
                bail!("the source of --extensions has no extension items; leave the flag out");
            }
            if version != view.version() {
                tracing::warn!(
                    "the extensions are of version {version} and the state of version {}; the extensions may be incomplete",
                    view.version()
                );
            }
        }
        let (file, mut metadata) = exporter.finish()?;
        metadata.format = self.format;
        Ok((file, metadata))
    }
}
