mod checks;
mod genesis;
mod resume;

use std::{collections::VecDeque, io::Write, path::PathBuf};

use anyhow::{Context, Result, bail};
use memiavl::{Commit, Db, Hash, Version};
use serde::Serialize;

use self::{
    checks::{check_hashes, warn_of_late_start},
    genesis::Outcome,
    resume::Resume,
};
use crate::{
    input::{
        self, Block, Expected, ReadAhead,
        text::{self, Limits},
    },
    locate,
    output::Output,
    progress,
    settings::{Settings, finish_history, warn_of_unknown_trees},
};

/// Commit blocks, creating the database if needed
///
/// Versions that are already committed are skipped, so the same command resumes an interrupted run.
/// If a block's `roots` or `app_hash` do not match the result, the block is not committed.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  memiavl apply state.db blocks.jsonl
  memiavl apply state.db changesets/ --no-sync --to-version 5000
  echo '{\"version\":1,\"changes\":{\"bank\":[{\"key\":\"61\",\"value\":\"01\"}]}}' | memiavl apply state.db -")]
pub struct Args {
    /// The database, or a node's home or data directory
    db: PathBuf,
    /// JSON Lines (- for stdin), or a change-set directory of iavl-bench or Cronos
    input: PathBuf,
    /// Stop after this version
    #[arg(long, visible_alias = "height", alias = "to-height", value_name = "N")]
    to_version: Option<Version>,
    /// Print VERSION APP_HASH once each block is durable
    #[arg(long)]
    each: bool,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Serialize)]
struct Summary {
    version: Version,
    app_hash: Hash,
    blocks: u64,
    changes: u64,
    skipped: u64,
}

struct Applier<'a> {
    db: Db,
    output: &'a mut Output,
    resume: Resume,
    /// With `--each`, the commits that are yet to be printed.
    unreported: Option<VecDeque<Commit>>,
    blocks: u64,
    changes: u64,
}

impl Args {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let options = self.settings.options()?;
        let found = locate::find(&self.db)?;
        found.as_deref().map(crate::owner::check_may_write).transpose()?;
        let existing = found.as_ref().map(|dir| Db::open(dir, options.clone())).transpose()?;
        progress::clear();
        let committed = existing.as_ref().map_or(0, Db::version);
        let source = input::open(&self.input, committed, self.limits)?;
        let input = ReadAhead::start(source, self.to_version, committed == 0);
        // Input that is wrong from its first line leaves no database behind.
        let first = input.next(|| Ok(()))?;
        if first.is_none() && !self.input.is_dir() {
            tracing::warn!("{} has no blocks to apply", text::name(&self.input));
        }
        let dir = found.unwrap_or(self.db);
        let db = existing.map_or_else(|| Db::open(&dir, options.create_if_missing(true)), Ok)?;

        let mut applier = Applier {
            resume: Resume::new(dir, &db),
            db,
            output,
            unreported: self.each.then(VecDeque::new),
            blocks: 0,
            changes: 0,
        };
        let applied = applier.apply_all(first, &input);
        // The blocks before a bad one stay committed, and get their snapshot.
        let reported = applier.sync_and_report();
        let snapshotted = applier.finish_snapshots();
        let Applier { db, resume, blocks, changes, .. } = applier;
        let summary = Summary {
            version: db.version(),
            app_hash: db.app_hash(),
            blocks,
            changes,
            skipped: resume.skipped,
        };
        warn_of_unknown_trees(&db);
        let closed = db.close();
        // A closed pipe is passed over in silence, so it must not hide another failure.
        let failures = [applied, reported, snapshotted, closed.map_err(Into::into)];
        let failures = failures.into_iter().filter_map(Result::err);
        failures.min_by_key(|error| output.is_closed_pipe(error)).map_or(Ok(()), Err)?;

        if let Some(wanted) = self.to_version.filter(|&wanted| wanted != summary.version) {
            tracing::warn!("the database is at version {}, not {wanted}", summary.version);
        }
        if self.each && !output.json {
            return Ok(());
        }
        let Summary { version, app_hash, skipped, .. } = &summary;
        output.report(
            &summary,
            &[
                ("version", version),
                ("app hash", app_hash),
                ("blocks", &blocks),
                ("changes", &changes),
                ("skipped", skipped),
            ],
        )
    }
}

impl Applier<'_> {
    fn apply_all(&mut self, mut next: Option<Block>, input: &ReadAhead) -> Result<()> {
        let mut previous = 0;
        if let Some(part) = next.take_if(|block| block.is_part) {
            next = match genesis::load(&mut self.db, part, input)? {
                Outcome::Committed(commit, changes) => {
                    previous = commit.version;
                    self.note(commit, changes);
                    self.report_durable()?;
                    input.next(|| self.sync_and_report())?
                }
                Outcome::Whole(block) => Some(*block),
                Outcome::Unwanted => None,
            };
        }
        while let Some(block) = next {
            let Expected { origin, version, .. } = &block.expected;
            if *version <= std::mem::replace(&mut previous, *version) {
                tracing::warn!(
                    "{origin}: the input goes back to version {version}, which is skipped"
                );
            }
            if *version <= self.db.version() {
                self.resume.skip(&self.db, block.expected)?;
            } else {
                self.resume.check(&self.db)?;
                let origin = origin.clone();
                self.commit(block).context(origin)?;
                self.report_durable()?;
            }
            // Whoever feeds us may be waiting for a line of --each before sending more.
            next = input.next(|| self.sync_and_report())?;
        }
        self.resume.check(&self.db)
    }

    fn commit(&mut self, block: Block) -> Result<()> {
        let (version, latest) = (block.expected.version, self.db.version());
        if latest == 0 {
            warn_of_late_start(version);
            self.db.set_initial_version(version)?;
        } else if version - 1 != latest {
            bail!(
                "version: the database is at version {latest}, so the next block is {}, not {version}",
                latest + 1
            );
        }
        // A node would let a slow snapshot delay the next one; here each is taken at its multiple.
        let config = self.db.snapshot_manager().config();
        if [config.full_interval, config.incremental_interval]
            .iter()
            .any(|&interval| version.is_multiple_of(interval))
        {
            self.db.finish_snapshot()?;
        }

        let mut fork = self.db.fork();
        block.write_to(&mut fork, latest == 0)?;
        let (changes, expected) = (block.len() as u64, block.expected);
        drop((block.bytes, block.stores));
        check_hashes(&expected, fork.app_hash()?, |store| fork.root_hash(store).ok())?;
        let commit = self.db.commit(fork)?;
        self.note(commit, changes);
        Ok(())
    }

    fn note(&mut self, commit: Commit, changes: u64) {
        if let Some(commits) = &mut self.unreported {
            commits.push_back(commit);
        }
        self.blocks += 1;
        self.changes += changes;
    }

    fn report_durable(&mut self) -> Result<()> {
        let Some(commits) = &mut self.unreported else { return Ok(()) };
        while let Some(commit) =
            commits.pop_front_if(|commit| Some(commit.version) <= self.db.durable_version())
        {
            match self.output.json {
                true => self.output.json_line(&commit)?,
                false => {
                    self.output.line(format_args!("{} {}", commit.version, commit.app_hash))?
                }
            }
        }
        Ok(self.output.flush()?)
    }

    fn sync_and_report(&mut self) -> Result<()> {
        if self.unreported.as_ref().is_none_or(VecDeque::is_empty) {
            return Ok(());
        }
        self.db.sync()?;
        self.report_durable()
    }

    fn finish_snapshots(&mut self) -> Result<()> {
        self.db.finish_snapshot()?;
        if self.blocks > 0 && self.db.snapshot_due().is_some() {
            self.db.snapshot(None)?;
        }
        finish_history(&mut self.db);
        Ok(())
    }
}
