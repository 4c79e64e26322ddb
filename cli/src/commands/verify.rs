use std::path::PathBuf;

use anyhow::{Result, bail};
use memiavl::{Error, Hash, Options, VerifyReport, Version};
use serde_json::json;

use crate::{
    home,
    locate::{self, ReadFlags},
    output::{AnswerIsNo, Output, TRY_REPAIR, or_blank},
    terminal::printable,
    unpack::{self, Inspected, UnpackFlags},
};

/// Recompute every hash from the stored bytes, and check structure, checksums and log
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl verify ~/.mychain
  memiavl verify state.db/current --app-hash 9f86d0...")]
pub struct Args {
    /// A database, a node's home or data directory, one snapshot-N directory, or a tarball, dump
    /// (- for stdin) or chunk directory, which is unpacked in $TMPDIR
    path: PathBuf,
    /// Fail unless the state has this app hash
    #[arg(long, value_name = "HASH")]
    app_hash: Option<Hash>,
    #[command(flatten)]
    read_flags: ReadFlags,
    #[command(flatten)]
    unpack_flags: UnpackFlags,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let options = self.read_flags.apply(self.unpack_flags.options()?);
        let packed = unpack::open(&self.path)?;
        let is_packed = packed.is_some();
        let mut report = match packed {
            Some(packed) => match Inspected::new(packed, &self.path, options.clone()) {
                Ok(inspected) => verify_unpacked(&inspected, options)?,
                Err(error) => return self.report_unreadable(error, output),
            },
            None => {
                let path = locate::database_or_snapshot(&self.path)?;
                let mut report = memiavl::verify(&path, options)?;
                report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                // It is on stderr already.
                report.warnings.extend(home::flatkv_warning(&path));
                report
            }
        };
        match self.app_hash {
            Some(expected) => report.check_app_hash(expected),
            None if is_packed && report.is_ok() => tracing::warn!("{}", unpack::UNCONFIRMED),
            None => {}
        }
        warn_of_unverified(report.unverified_from, report.version.unwrap_or(0));

        let mut fields = json!(report);
        fields["ok"] = report.is_ok().into();
        let verdict = if report.is_ok() { "ok" } else { "FAILED" };
        output.report(
            &fields,
            &[
                ("result", &verdict),
                ("version", &or_blank(report.version)),
                ("app hash", &or_blank(report.app_hash)),
            ],
        )?;
        if !output.json {
            for problem in &report.problems {
                output.line(format_args!("problem: {}", printable(&problem.to_string())))?;
            }
        }
        let is_damaged = report.problems.iter().any(|problem| problem.file.is_some());
        let advice =
            if is_damaged && !is_packed { format!("; {TRY_REPAIR}") } else { String::new() };
        match report.problems.len() {
            0 => Ok(()),
            1 => bail!(AnswerIsNo(format!("found 1 problem{advice}"))),
            count => bail!(AnswerIsNo(format!("found {count} problems{advice}"))),
        }
    }

    /// Damage that stops the unpacking is an answer, as damage in a database is.
    fn report_unreadable(&self, error: anyhow::Error, output: &mut Output) -> Result<()> {
        let Some(Error::DamagedArchive { .. } | Error::InvalidStream { .. }) = error.downcast_ref()
        else {
            return Err(error);
        };
        let (file, message) = (self.path.to_string_lossy(), format!("{error:#}"));
        let problem = json!({ "file": file, "store": null, "key": null, "message": message });
        let fields = json!({
            "ok": false, "version": null, "app_hash": null,
            "problems": [problem], "warnings": [], "unverified_from": null,
        });
        output.report(&fields, &[("result", &"FAILED")])?;
        if !output.json {
            output.line(format_args!("problem: {}", printable(&message)))?;
        }
        bail!(AnswerIsNo("found 1 problem".into()))
    }
}

fn verify_unpacked(inspected: &Inspected, options: Options) -> Result<VerifyReport> {
    let mut report = memiavl::verify(&inspected.unpacked.path, options)
        .map_err(|error| inspected.rename_error(error))?;
    for problem in &mut report.problems {
        problem.message = inspected.rename(&problem.message);
        problem.file =
            problem.file.take().map(|file| inspected.rename(&file.to_string_lossy()).into());
    }
    let warnings = report.warnings.iter().chain(&inspected.unpacked.warnings);
    report.warnings = warnings.map(|warning| inspected.rename(warning)).collect();
    report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(report)
}

pub fn warn_of_unverified(from: Option<Version>, to: Version) {
    if let Some(from) = from {
        tracing::warn!(
            "versions {from} to {to} are unverified: Go's log entries carry no hash; pass the chain's --app-hash to check them"
        );
    }
}
