//! A provider's tarball, or a dump of a state-sync snapshot, as a command's input: the flags for
//! reading one, and a look into it. The library's [`Archive`] reads both.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use memiavl::{Archive, Db, MergedSnapshot, Options, Unpacked, parse_size, state_sync::Source};
use tempfile::TempDir;

use crate::{input::text, progress, settings};

pub const UNCONFIRMED: &str = "a tarball or a dump can hold any state; compare this app hash with the chain's, or pass --app-hash";

/// The limits on what a tarball or a dump may hold.
#[derive(clap::Args)]
pub struct UnpackLimits {
    /// Refuse compressed input that expands more than N times, checked after the first 128 MiB; 0
    /// for no limit [default: 200]
    #[arg(long, value_name = "N")]
    max_decompression_ratio: Option<u64>,
    /// Refuse a larger item of a state-sync snapshot; 0 for no limit [default: 64MB, as in the SDK]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_item_bytes: Option<u64>,
}

impl UnpackLimits {
    pub fn apply(&self, mut options: Options) -> Options {
        if let Some(ratio) = self.max_decompression_ratio {
            options = options.max_decompression_ratio(ratio);
        }
        if let Some(bytes) = self.max_item_bytes {
            options = options.max_item_bytes(bytes);
        }
        options
    }
}

/// For commands that do not take the settings of a writer.
#[derive(clap::Args)]
#[command(next_help_heading = "Tarballs and dumps")]
pub struct UnpackFlags {
    /// Take the limits below from TOML settings or an app.toml
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    limits: UnpackLimits,
}

impl UnpackFlags {
    pub fn options(&self) -> Result<Options> {
        Ok(self.limits.apply(settings::with_config(progress::options(), self.config.as_deref())?))
    }
}

/// The tarball, dump or chunk directory at `path`, if it is one; `-` is stdin.
pub fn open(path: &Path) -> Result<Option<Archive<'static>>> {
    if path == "-" {
        if io::stdin().is_terminal() {
            bail!("stdin is a terminal; pipe a tarball or a dump into it, or name a file");
        }
        return Ok(Some(Archive::from_reader(io::stdin().lock())));
    }
    if !Source::is_at(path) || Db::exists(path)? || MergedSnapshot::is_at(path) {
        return Ok(None);
    }
    Ok(Some(Archive::open(path)?))
}

/// The database of a tarball or a dump in `$TMPDIR`, for as long as this lives.
pub struct Inspected {
    // Dropped first, since it lies in the temporary directory.
    pub unpacked: Unpacked,
    name: String,
    _dir: TempDir,
}

impl Inspected {
    pub fn new(packed: Archive<'_>, path: &Path, options: Options) -> Result<Self> {
        let (name, temp) = (text::name(path), std::env::temp_dir());
        let no_room =
            format!("cannot unpack {name} in {}; TMPDIR names another place", temp.display());
        let dir = TempDir::with_prefix_in("memiavl-unpacked-", &temp).context(no_room.clone())?;
        let unpacked = packed.unpack(&dir, options).map_err(|error| {
            let is_ours =
                matches!(&error, memiavl::Error::Io { path, .. } if path.starts_with(&dir));
            anyhow::Error::new(error).context(if is_ours { no_room } else { name.clone() })
        })?;
        let name = match unpacked.packed_as.as_deref() {
            None | Some("") => name,
            Some(within) => format!("{name}/{within}"),
        };
        Ok(Self { unpacked, name, _dir: dir })
    }

    /// Puts the input's names in place of the temporary ones, which will be gone.
    pub fn rename(&self, message: &str) -> String {
        message.replace(&*self.unpacked.path.to_string_lossy(), &self.name)
    }

    pub fn rename_error(&self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        anyhow::Error::msg(self.rename(&format!("{:#}", error.into())))
    }
}
