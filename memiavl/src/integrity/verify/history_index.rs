//! Compares the history index with the log, while that is replayed block by block.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    path::PathBuf,
    sync::Arc,
};

use snapshot_format::{
    history::{BLOCKS_KEY, RunHead},
    page::is_page_key,
    settings::IavlRules,
};

use crate::{
    Error, Result,
    directory::Versions,
    error::separate_damage,
    history::{BlockSummary, Roots, Run, RunFolder, RunReader},
    simulation::Threshold,
    state::State,
    wal::{EntryPlace, Log},
};

const BATCH_BYTES: Threshold<u64> = Threshold::new("bytes compared with a run", 8 << 20, 1500);
const BATCH_BLOCKS: usize = 1024;

/// A run that must be built again.
pub(crate) struct BadRun {
    pub path: PathBuf,
    pub error: Error,
    /// Readers notice a wrong checksum, and a run of another history. This they would not.
    pub misleads: bool,
}

/// The sums of the hashes of some records: those of blocks, of writes and of pages.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
struct Sums([u64; 3]);

impl Sums {
    fn add(&mut self, run: &Run, versions: Versions) -> Result<()> {
        run.check_directory()?;
        let mut reader = RunReader::new(run);
        while reader.advance()? {
            let record = reader.record();
            if (versions.first..=versions.last).contains(&record.version) {
                let mut hasher = DefaultHasher::new();
                (record.place(), record.payload).hash(&mut hasher);
                run.head.segment_of(record.version).hash(&mut hasher);
                let sum = &mut self.0
                    [usize::from(record.key != BLOCKS_KEY) + usize::from(is_page_key(record.key))];
                *sum = sum.wrapping_add(hasher.finish());
            }
        }
        Ok(())
    }
}

struct Comparison {
    run: Run,
    rules: IavlRules,
    /// The blocks that have been seen.
    versions: Versions,
    /// Those that `expected` does not have yet.
    waiting: Vec<BlockSummary>,
    expected: Sums,
    /// That of a run which begins as this one does.
    expected_head: Option<RunHead>,
}

/// For the runs of both formats.
pub(crate) struct IndexCheck([FolderCheck; 2]);

impl IndexCheck {
    pub(crate) fn new(log: &Log) -> Result<Self> {
        let [newer, older] = RunFolder::both(log.db()).map(|folder| FolderCheck::new(log, folder));
        Ok(Self([newer?, older?]))
    }

    /// For the block at `place`, which has led from `before` to `after`. Blocks come in order.
    pub(crate) fn add(&mut self, before: &State, after: &State, place: EntryPlace) -> Result<()> {
        self.0.iter_mut().try_for_each(|check| check.add(before, after, place))
    }

    pub(crate) fn finish(mut self) -> Result<Vec<BadRun>> {
        self.0.iter_mut().try_for_each(FolderCheck::end_run)?;
        Ok(self.0.into_iter().flat_map(|check| check.bad).collect())
    }
}

struct FolderCheck {
    log: Log,
    folder: RunFolder,
    /// Those that have not been begun, the oldest last.
    runs: Vec<Versions>,
    current: Option<Comparison>,
    roots: Option<Arc<Roots>>,
    bad: Vec<BadRun>,
}

impl FolderCheck {
    fn new(log: &Log, folder: RunFolder) -> Result<Self> {
        let mut runs = separate_damage(folder.list())?.map(|(runs, _)| runs).unwrap_or_default();
        runs.reverse();
        Ok(Self { log: log.clone(), folder, runs, current: None, roots: None, bad: Vec::new() })
    }

    fn add(&mut self, before: &State, after: &State, place: EntryPlace) -> Result<()> {
        let version = after.version;
        if self
            .current
            .as_ref()
            .is_some_and(|it| it.versions.last + 1 != version || it.run.head.last < version)
        {
            self.end_run()?;
        }
        while let Some(next) = self.runs.pop_if(|next| next.first <= version) {
            if next.last >= version {
                self.begin_run(next, after)?;
            }
        }
        let Some(current) = &mut self.current else { return Ok(()) };
        self.roots.take_if(|roots| roots.app_hash != before.app_hash);
        let roots = self.roots.get_or_insert_with(|| Arc::new(Roots::of(before)));
        let block = BlockSummary::new([before, after], place, roots);
        block.pages.records()?;
        current.versions.last = version;
        current.waiting.push(block);
        let bytes: u64 = current.waiting.iter().map(BlockSummary::bytes).sum();
        match bytes >= BATCH_BYTES.get() || current.waiting.len() >= BATCH_BLOCKS {
            true => current.add_waiting(&self.log),
            false => Ok(()),
        }
    }

    fn begin_run(&mut self, versions: Versions, state: &State) -> Result<()> {
        let run = match separate_damage(Run::open(&self.folder, versions))? {
            Ok(run) => run,
            // A writer has merged it.
            Err(error) if error.is_missing_file() => return Ok(()),
            Err(error) => {
                self.bad.push(BadRun {
                    path: self.folder.path_of(versions),
                    error,
                    misleads: false,
                });
                return Ok(());
            }
        };
        self.current = Some(Comparison {
            run,
            rules: state.chain.rules,
            versions: Versions { first: state.version, last: state.version },
            waiting: Vec::new(),
            expected: Sums::default(),
            expected_head: None,
        });
        Ok(())
    }

    fn end_run(&mut self) -> Result<()> {
        let Some(mut ended) = self.current.take() else { return Ok(()) };
        ended.add_waiting(&self.log)?;
        let Comparison { run, versions, expected, expected_head, .. } = ended;
        let (mut found, head) = (Sums::default(), &run.head);
        let differs =
            |what| Error::corrupt(&run.path, format!("its {what} are not those of the log"));
        let same_chain = expected_head
            .as_ref()
            .is_none_or(|it| (it.rules, it.parent_hash) == (head.rules, head.parent_hash));
        let same_stores = expected_head
            .is_none_or(|it| (it.has_upgrades, &it.stores) == (head.has_upgrades, &head.stores));
        let (error, misleads) = match separate_damage(found.add(&run, versions))? {
            Err(error) => (error, false),
            Ok(()) if found.0[0] != expected.0[0] || !same_chain => (differs("blocks"), false),
            Ok(()) if found.0[1] != expected.0[1] || !same_stores => (differs("writes"), true),
            Ok(()) if found != expected && head.has_pages => (differs("pages"), true),
            Ok(()) => return Ok(()),
        };
        self.bad.push(BadRun { path: run.path.clone(), error, misleads });
        Ok(())
    }
}

impl Comparison {
    fn add_waiting(&mut self, log: &Log) -> Result<()> {
        let mut left = &self.waiting[..];
        while !left.is_empty() {
            let built = Run::in_memory(log, self.rules, &mut left)?;
            self.expected.add(&built, built.versions())?;
            if built.head.first == self.run.head.first {
                self.expected_head = Some(built.head.clone());
            }
        }
        self.waiting.clear();
        Ok(())
    }
}
