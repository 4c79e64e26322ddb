//! Runs background tasks in turns. Each has its real thread and code, but runs only while the
//! test's thread waits for it, so one seed always gives one schedule.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::{Error, Result};

static IS_RUNNING: AtomicBool = AtomicBool::new(false);
static WORLD: Mutex<Option<World>> = Mutex::new(None);

thread_local! {
    static OWN_TURN: RefCell<Option<Turn>> = const { RefCell::new(None) };
}

#[derive(Default)]
struct World {
    /// Decides which thresholds are shrunk; `None` for none of them.
    seed: Option<u64>,
    shrunk: BTreeMap<&'static str, bool>,
    refuses_threads: bool,
    tasks: Vec<Turn>,
    paths: BTreeMap<&'static str, u64>,
    violation: Option<&'static str>,
}

fn with_world<T>(look: impl FnOnce(&mut World) -> T) -> Option<T> {
    IS_RUNNING.load(Relaxed).then(|| WORLD.lock().as_mut().map(look))?
}

/// While it lives, no background work in the whole process advances by itself.
/// Drop it after the databases that were opened under it.
#[must_use]
pub struct Simulation {
    _alone: MutexGuard<'static, ()>,
}

impl Simulation {
    /// Waits for any other to end. The seed picks about four in five thresholds to shrink.
    pub fn start(shrink_seed: Option<u64>) -> Self {
        static ALONE: Mutex<()> = Mutex::new(());
        let _alone = ALONE.lock();
        *WORLD.lock() = Some(World { seed: shrink_seed, ..World::default() });
        IS_RUNNING.store(true, Relaxed);
        Self { _alone }
    }

    /// The tasks that have not ended, oldest first.
    pub fn tasks(&self) -> Vec<BackgroundTask> {
        unfinished().into_iter().map(BackgroundTask).collect()
    }

    /// Makes starting a task fail, as it does where the process may have no more threads.
    pub fn refuse_threads(&self, refuse: bool) {
        with_world(|world| world.refuses_threads = refuse);
    }

    /// How often each rare path has been taken.
    pub fn paths(&self) -> BTreeMap<&'static str, u64> {
        with_world(|world| world.paths.clone()).unwrap_or_default()
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        IS_RUNNING.store(false, Relaxed);
        let violation = WORLD.lock().take().and_then(|world| world.violation);
        assert!(violation.is_none() || std::thread::panicking(), "{violation:?}");
    }
}

fn unfinished() -> Vec<Turn> {
    let turns = with_world(|world| {
        world.tasks.retain(|turn| !turn.has_ended());
        world.tasks.clone()
    });
    turns.unwrap_or_default()
}

/// One piece of background work.
pub struct BackgroundTask(Turn);

impl BackgroundTask {
    /// The name of its thread.
    pub fn name(&self) -> &'static str {
        self.0.0.name
    }

    /// Lets it run to its next pause. Returns whether it has ended.
    pub fn advance(&self) -> bool {
        self.0.advance() == Phase::Ended
    }

    /// Makes its next step fail.
    pub fn fail(&self) {
        self.0.0.must_fail.store(true, Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It holds no lock.
    BetweenSteps,
    /// It may hold locks.
    InFileOperation,
    WaitingForLock,
    Running,
    Ended,
}

/// A task's right to run.
#[derive(Clone)]
pub(crate) struct Turn(Arc<TurnState>);

struct TurnState {
    name: &'static str,
    phase: Mutex<Phase>,
    changed: Condvar,
    must_fail: AtomicBool,
}

impl Turn {
    /// `None` outside a simulation.
    pub(crate) fn register(name: &'static str) -> Option<Self> {
        with_world(|world| {
            let (changed, must_fail) = Default::default();
            let phase = Mutex::new(Phase::BetweenSteps);
            world
                .tasks
                .push_mut(Self(Arc::new(TurnState { name, phase, changed, must_fail })))
                .clone()
        })
    }

    /// On the task's thread: waits for the first turn, and does the work.
    pub(crate) fn take<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        struct EndsOnDrop<'a>(&'a Turn);
        impl Drop for EndsOnDrop<'_> {
            fn drop(&mut self) {
                self.0.end();
            }
        }
        let _ends = EndsOnDrop(self);
        OWN_TURN.set(Some(self.clone()));
        self.0.changed.wait_while(&mut self.0.phase.lock(), |phase| *phase != Phase::Running);
        work()
    }

    pub(crate) fn end(&self) {
        *self.0.phase.lock() = Phase::Ended;
        self.0.changed.notify_all();
    }

    pub(crate) fn has_ended(&self) -> bool {
        *self.0.phase.lock() == Phase::Ended
    }

    /// For a thread that would otherwise wait for the task.
    pub(crate) fn run_to_end(&self) {
        loop {
            match self.advance() {
                Phase::Ended => return,
                Phase::WaitingForLock => _ = advance_lock_holders(),
                _ => {}
            }
        }
    }

    fn advance(&self) -> Phase {
        let mut phase = self.0.phase.lock();
        if *phase != Phase::Ended {
            *phase = Phase::Running;
            self.0.changed.notify_all();
            self.0.changed.wait_while(&mut phase, |phase| *phase == Phase::Running);
        }
        *phase
    }

    fn pause_as(&self, paused: Phase) {
        let mut phase = self.0.phase.lock();
        *phase = paused;
        self.0.changed.notify_all();
        self.0.changed.wait_while(&mut phase, |phase| *phase != Phase::Running);
    }
}

fn own_turn() -> Option<Turn> {
    OWN_TURN.with_borrow(Clone::clone)
}

/// Returns whether there were any.
fn advance_lock_holders() -> bool {
    let mut holders = unfinished();
    holders.retain(|turn| *turn.0.phase.lock() != Phase::BetweenSteps);
    holders.iter().map(Turn::advance).count() > 0
}

/// Ends a step of the task that calls it. Returns whether that is a simulated one.
pub(crate) fn pause() -> Result<bool> {
    let Some(turn) = own_turn() else { return Ok(false) };
    turn.pause_as(Phase::BetweenSteps);
    match turn.0.must_fail.load(Relaxed) {
        true => Err(Error::bug("the simulation has failed this task")),
        false => Ok(true),
    }
}

/// For a hook on the disk, so that background work can stall at any change to a file.
/// Returns the name of the task that calls it; any other thread goes straight on.
pub fn pause_in_file_operation() -> Option<&'static str> {
    own_turn().inspect(|turn| turn.pause_as(Phase::InFileOperation)).map(|turn| turn.0.name)
}

/// Takes a lock that background work may hold while it changes files.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    while IS_RUNNING.load(Relaxed) {
        match (mutex.try_lock(), own_turn()) {
            (Some(guard), _) => return guard,
            (None, Some(turn)) => turn.pause_as(Phase::WaitingForLock),
            (None, None) if advance_lock_holders() => {}
            (None, None) => break,
        }
    }
    mutex.lock()
}

#[inline]
pub(crate) fn shrinks(threshold: &'static str) -> bool {
    let decide = |world: &mut World| {
        let seed = world.seed?;
        Some(*world.shrunk.entry(threshold).or_insert_with(|| {
            let mut hasher = DefaultHasher::new();
            (seed, threshold).hash(&mut hasher);
            !hasher.finish().is_multiple_of(5)
        }))
    };
    with_world(decide) == Some(Some(true))
}

/// Counts a rare path, so that the simulation can assert that it took it.
#[inline]
pub(crate) fn note(path: &'static str) {
    with_world(|world| *world.paths.entry(path).or_default() += 1);
}

/// Makes the simulation fail when it ends. An error could be taken for one that it has caused.
pub(crate) fn violate(rule: &'static str) {
    with_world(|world| world.violation = Some(rule));
}

pub(crate) fn is_running() -> bool {
    IS_RUNNING.load(Relaxed)
}

pub(crate) fn refuses_threads() -> bool {
    with_world(|world| world.refuses_threads) == Some(true)
}
