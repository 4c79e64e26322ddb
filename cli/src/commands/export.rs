use std::{
    fs::File,
    io::{self, BufWriter, IsTerminal, Seek},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use memiavl::{
    View,
    state_sync::{Exporter, Metadata, Source},
};
use serde_json::json;

use crate::{archive::ArchiveFlags, locate::ReadFlags, output::Output, progress};

const STEP_BYTES: u64 = 32 << 20;

/// Write a state-sync archive, for `<app>d snapshots load` or `memiavl restore`
///
/// The archive starts with the hashes of its chunks, so the chunks are first written to a temporary
/// file. That file is in the directory of FILE, or in $TMPDIR when writing to stdout.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl export ~/.mychain state.tar.gz --version 1200
  memiavl export state.db state.tar.gz --extensions state.db/extensions-1200.tar.gz
  memiavl export state.db - | memiavl restore - replica.db")]
pub struct Args {
    /// A database, a node's home or data directory, or one snapshot-N directory
    db: PathBuf,
    /// The archive to write (- for stdout)
    file: PathBuf,
    /// Add the extension items, such as CosmWasm code, of this archive or chunk directory
    #[arg(long, value_name = "SOURCE")]
    extensions: Option<PathBuf>,
    /// The format that the archive names; the node takes only its own. Older nodes have 1 or 2
    #[arg(long, value_name = "1|2|3", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=3))]
    format: u32,
    /// Replace FILE if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    archive_flags: ArchiveFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if self.file == Path::new("-") {
            if io::stdout().is_terminal() {
                bail!("cannot write an archive to a terminal; name a file, or use a pipe");
            }
            let (stream, metadata) =
                self.export_to_temp_file(&self.read_flags.view(&self.db)?, &std::env::temp_dir())?;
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
        let (stream, metadata) = self.export_to_temp_file(&view, beside)?;
        let save = || {
            let archive = tempfile::Builder::new()
                .permissions(PermissionsExt::from_mode(0o666))
                .tempfile_in(beside)?;
            metadata.write_archive(stream, BufWriter::new(archive.as_file()))?;
            archive.as_file().sync_all()?;
            archive.persist(&self.file)?;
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

    fn export_to_temp_file(&self, view: &View, dir: &Path) -> Result<(File, Metadata)> {
        let options = self.archive_flags.options()?;
        let extensions =
            self.extensions.as_ref().map(Source::open).transpose().context("--extensions")?;
        let file = tempfile::tempfile_in(dir)
            .with_context(|| format!("cannot write in {}", dir.display()))?;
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
        let (mut file, mut metadata) = exporter.finish()?;
        metadata.format = self.format;
        file.rewind()?;
        Ok((file, metadata))
    }
}
