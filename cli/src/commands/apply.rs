use std::{
    collections::VecDeque,
    io::Write,
    path::PathBuf,
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use memiavl::{Commit, Db, Hash, Version};
use serde::Serialize;

use super::resume::Resume;
use crate::{
    input::{self, Block, Source, text::Limits},
    locate,
    output::{No, Output},
    progress::{self, Unit},
    settings::Settings,
};

// With --each and a log that is not synced at once, input that pauses this long gets a sync.
const IDLE: Duration = Duration::from_millis(100);

/// Commit blocks, creating the database if needed
///
/// Versions that are committed already are skipped, so an interrupted run resumes. Where a block
/// has `roots` or `app_hash` and they do not match, nothing of it is committed.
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
    #[arg(long, value_name = "N")]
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

struct Run<'a> {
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
        let existing = found.as_ref().map(|dir| Db::open(dir, options.clone())).transpose()?;
        let mut source =
            input::open(&self.input, existing.as_ref().map_or(0, Db::version), self.limits)?;
        // Input that is wrong from its first line leaves no database behind.
        let first = source.next_block()?;
        let dir = found.unwrap_or(self.db);
        let db = existing.map_or_else(|| Db::open(&dir, options.create_if_missing(true)), Ok)?;

        let mut run = Run {
            db,
            output,
            resume: Resume::new(dir),
            unreported: self.each.then(VecDeque::new),
            blocks: 0,
            changes: 0,
        };
        let applied = run.apply_all(first, read_ahead(source, self.to_version), self.to_version);
        // The blocks before a bad one stay committed, and get their snapshot.
        let wound_up = run.wind_up();
        let Run { db, resume, blocks, changes, .. } = run;
        let summary = Summary {
            version: db.version(),
            app_hash: db.app_hash(),
            blocks,
            changes,
            skipped: resume.skipped,
        };
        let closed = db.close();
        applied.and(wound_up).and(closed.map_err(Into::into))?;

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

/// Parses the next block while this one is committed.
fn read_ahead(mut source: Box<dyn Source>, last: Option<Version>) -> Receiver<Result<Block>> {
    let (sender, receiver) = mpsc::sync_channel(2);
    // Never joined: it may wait on stdin for ever.
    thread::spawn(move || {
        while let Some(block) = source.next_block().transpose() {
            let is_last = block
                .as_ref()
                .map_or(true, |block| last.is_some_and(|last| block.expected.version >= last));
            if sender.send(block).is_err() || is_last {
                return;
            }
        }
    });
    receiver
}

impl Run<'_> {
    fn apply_all(
        &mut self,
        mut next: Option<Block>,
        blocks: Receiver<Result<Block>>,
        last: Option<Version>,
    ) -> Result<()> {
        while let Some(block) =
            next.filter(|block| last.is_none_or(|last| block.expected.version <= last))
        {
            let (version, (done, total)) = (block.expected.version, block.progress);
            if version <= self.db.version() {
                self.resume.skip(&self.db, block.expected)?;
            } else {
                self.resume.check(&self.db)?;
                let origin = block.expected.origin.clone();
                self.commit(block).context(origin)?;
                self.report_durable()?;
            }
            progress::show("applying", Unit::Bytes, done, total);
            next = if last == Some(version) { None } else { self.receive(&blocks)? };
        }
        self.resume.check(&self.db)
    }

    fn receive(&mut self, blocks: &Receiver<Result<Block>>) -> Result<Option<Block>> {
        if self.unreported.as_ref().is_some_and(|commits| !commits.is_empty()) {
            match blocks.recv_timeout(IDLE) {
                Err(RecvTimeoutError::Timeout) => self.db.sync()?,
                received => return received.ok().transpose(),
            }
            self.report_durable()?;
        }
        blocks.recv().ok().transpose()
    }

    fn commit(&mut self, block: Block) -> Result<()> {
        let (version, latest) = (block.expected.version, self.db.version());
        if latest == 0 {
            self.db.set_initial_version(version)?;
        } else if version - 1 != latest {
            bail!(
                "version: the database is at version {latest}, so the next block is {}, not {version}",
                latest + 1
            );
        }
        // A node would let a slow snapshot delay the next one; here each lands on its multiple.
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
        let differences =
            expected.differences(fork.app_hash()?, |store| fork.root_hash(store).ok());
        if !differences.is_empty() {
            bail!(No(format!(
                "version {version} is not committed, because\n  {}",
                differences.join("\n  ")
            )));
        }
        let commit = self.db.commit(fork)?;
        self.unreported.iter_mut().for_each(|commits| commits.push_back(commit));
        self.blocks += 1;
        self.changes += changes;
        Ok(())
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

    fn wind_up(&mut self) -> Result<()> {
        self.db.sync()?;
        let reported = self.report_durable();
        self.db.finish_snapshot()?;
        if self.blocks > 0 && self.db.snapshot_due().is_some() {
            self.db.snapshot(None)?;
        }
        reported
    }
}
