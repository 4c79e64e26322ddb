//! Drives the real library while it records each change to the files, and what has been promised.

use std::{
    io,
    panic::Location,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use memiavl::{
    Db, Fork, Hash, Options, Result, SnapshotKind, Version,
    faults::{self, Interception, Operation},
};

use crate::{chains, disk::Change};

pub type State = (Version, Hash);
pub type Site = &'static Location<'static>;

pub const NO_STATE: State = (0, Hash::EMPTY);

pub fn state_of(db: &Db) -> State {
    if db.version() == 0 { NO_STATE } else { (db.version(), db.app_hash()) }
}

/// What a power cut must leave.
#[derive(Debug, Clone, Default)]
pub struct Promise {
    /// One of these, oldest first. Empty while nothing is promised.
    pub states: Vec<State>,
    /// The current snapshot is no older.
    pub snapshot: Version,
    pub is_damaged: bool,
    /// Whether every version stays.
    pub is_archive: bool,
    /// Files that a repair cuts or removes, and must keep.
    pub to_keep: Arc<Vec<(PathBuf, Vec<u8>)>>,
}

#[derive(Debug, Clone)]
pub enum Event {
    Change(PathBuf, Change, Site),
    Promise(Promise),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// One call fails with `EIO`.
    Io,
    /// A write comes up short, and from then on all that needs space fails with `ENOSPC`.
    Full,
    /// The process dies in the middle of the call. The page cache stays.
    Death,
}

#[derive(Default)]
struct Recorder {
    events: Vec<Event>,
    calls: usize,
    /// What strikes, and at which call.
    fault: Option<(Fault, usize)>,
    /// Where in the events it has struck.
    struck_at: Option<usize>,
    cannot_exchange: bool,
}

impl Recorder {
    fn fails(&mut self, operation: Operation<'_>) -> Option<io::Error> {
        self.calls += 1;
        let (fault, call) = self.fault.filter(|&(_, call)| call < self.calls)?;
        let frees = matches!(operation, Operation::Remove | Operation::Truncate(_));
        let fails =
            call + 1 == self.calls || fault == Fault::Death || (fault == Fault::Full && !frees);
        self.struck_at.get_or_insert(self.events.len());
        let code = if fault == Fault::Full { libc::ENOSPC } else { libc::EIO };
        fails.then(|| io::Error::from_raw_os_error(code))
    }

    fn perform(
        &mut self,
        root: &Path,
        path: &Path,
        operation: Operation<'_>,
        change: faults::Change<'_>,
    ) -> io::Result<()> {
        let relative = |path: &Path| path.strip_prefix(root).unwrap().to_owned();
        if self.cannot_exchange && matches!(operation, Operation::ExchangeWith(_)) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        let is_first_failure = self.struck_at.is_none();
        let is_dead = self.fault.is_some_and(|(fault, _)| fault == Fault::Death);
        let failure = self.fails(operation);
        let done = match (operation, &failure) {
            (Operation::Append(bytes), Some(_)) if is_first_failure => {
                let half = &bytes[..bytes.len() / 2];
                io::Write::write_all(&mut std::fs::File::options().append(true).open(path)?, half)?;
                Change::Append(half.to_vec())
            }
            (Operation::Sync, Some(_)) if !is_dead => Change::FailedSync,
            (_, Some(_)) => return failure.map_or(Ok(()), Err),
            // The model stands in for the disk.
            (Operation::Sync | Operation::SyncDir, None) => {
                path.metadata()?;
                Change::Sync
            }
            (_, None) => {
                change()?;
                Change::of(operation, relative)
            }
        };
        self.events.push(Event::Change(relative(path), done, faults::caller()));
        failure.map_or(Ok(()), Err)
    }
}

pub fn database_in(root: &Path) -> PathBuf {
    root.join("home/db")
}

pub struct Run {
    pub root: PathBuf,
    pub options: Options,
    promise: Promise,
    /// The oldest state that a crash of the process alone may leave.
    acknowledged: Option<State>,
    /// Makes the blocks differ after each rollback and reopening.
    salt: u64,
    recorder: Arc<Mutex<Recorder>>,
    _hook: Interception,
}

impl Run {
    pub fn new(
        root: &Path,
        options: Options,
        promise: Promise,
        fault: Option<(Fault, usize)>,
    ) -> Self {
        let events = vec![Event::Promise(promise.clone())];
        let recorder = Arc::new(Mutex::new(Recorder { events, fault, ..Recorder::default() }));
        let (shared, base) = (recorder.clone(), root.to_owned());
        let _hook = faults::intercept(root, move |path, operation, change| {
            shared.lock().unwrap().perform(&base, path, operation, change)
        });
        Self {
            root: root.to_owned(),
            options,
            promise,
            acknowledged: None,
            salt: 0,
            recorder,
            _hook,
        }
    }

    /// As on OpenZFS before 2.2.
    pub fn refuse_exchange(&self) {
        self.recorder.lock().unwrap().cannot_exchange = true;
    }

    /// The disk works again.
    pub fn end_fault(&self) {
        self.recorder.lock().unwrap().fault = None;
    }

    pub fn calls(&self) -> usize {
        self.recorder.lock().unwrap().calls
    }

    /// The events, and where among them the fault struck.
    pub fn finish(self) -> (Vec<Event>, Option<usize>) {
        let mut recorder = self.recorder.lock().unwrap();
        (std::mem::take(&mut recorder.events), recorder.struck_at)
    }

    pub fn promise(&mut self, change: impl FnOnce(&mut Promise)) {
        change(&mut self.promise);
        self.recorder.lock().unwrap().events.push(Event::Promise(self.promise.clone()));
    }

    pub fn settle(&mut self, state: State) {
        self.acknowledged = Some(state);
        self.promise(|promise| promise.states = vec![state]);
    }

    fn note_durable(&mut self, db: &Db) {
        let durable = db.durable_version().unwrap();
        self.promise(|promise| promise.states.retain(|&(version, _)| version >= durable));
    }

    pub fn open(&mut self) -> Result<Db> {
        let db = Db::open(database_in(&self.root), self.options.clone())?;
        let (state, states) = (state_of(&db), &self.promise.states);
        let oldest = states.iter().position(|&state| Some(state) == self.acknowledged);
        let allowed = &states[oldest.unwrap_or(0)..];
        assert!(states.is_empty() || allowed.contains(&state), "{state:?} is none of {allowed:?}");
        self.salt += 1;
        self.settle(state);
        Ok(db)
    }

    pub fn commit(&mut self, db: &mut Db, blocks: usize) -> Result<()> {
        (0..blocks).try_for_each(|_| self.commit_fork(db, chains::block(db, self.salt)))
    }

    pub fn commit_with_value(&mut self, db: &mut Db, len: usize) -> Result<()> {
        let mut block = chains::block(db, self.salt);
        block.set("bank", "large", vec![db.version() as u8; len])?;
        self.commit_fork(db, block)
    }

    pub fn commit_fork(&mut self, db: &mut Db, mut block: Fork) -> Result<()> {
        let state = (block.version()?, block.app_hash()?);
        self.promise(|promise| promise.states.push(state));
        db.commit(block)?;
        self.acknowledged = Some(state);
        self.note_durable(db);
        Ok(())
    }

    pub fn sync(&mut self, db: &mut Db) -> Result<()> {
        db.sync().map(|()| self.settle(state_of(db)))
    }

    pub fn snapshot(&mut self, db: &mut Db, kind: Option<SnapshotKind>) -> Result<()> {
        let version = db.snapshot(kind)?.version;
        self.promise(|promise| promise.snapshot = version);
        self.settle(state_of(db));
        Ok(())
    }

    pub fn rollback(&mut self, db: &mut Db, blocks: Version) -> Result<()> {
        let version = db.version() - blocks;
        let target = (version, db.view_at(version)?.app_hash());
        self.promise(|promise| {
            promise.states.push(target);
            promise.snapshot = 0;
        });
        db.rollback(version)?;
        self.salt += 1;
        self.settle(target);
        Ok(())
    }

    pub fn close(&mut self, db: Db) -> Result<()> {
        let state = state_of(&db);
        db.close().map(|()| self.settle(state))
    }
}
