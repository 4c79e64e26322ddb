//! The settings of a node, and how it and its machine behave for a stretch of blocks.
//!
//! Uniform choices would never stall a task for long or repeat one call a hundred times, and the
//! limits lie there.

use fastrand::Rng;
use memiavl::{BaseRule, Options, SyncMode};

use crate::blocks::Style;

pub const TASKS: [&str; 9] = [
    "memiavl-compact",
    "memiavl-history",
    "memiavl-index",
    "memiavl-pages",
    "memiavl-prune",
    "memiavl-rebase",
    "memiavl-release",
    "memiavl-snapshot",
    "memiavl-sync",
];

/// What the embedder does about snapshot jobs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Jobs {
    None,
    /// Starts those that are due, or any, and takes steps of them.
    Driven,
    /// Starts one, and takes no step.
    Forgotten,
    /// Cancels the last one before each block, and starts another.
    Restarted,
}

#[derive(Debug)]
pub struct Mood {
    pub blocks_left: u32,
    /// `None` for a new choice at each block.
    style: Option<Style>,
    pub jobs: Jobs,
    /// For each of `TASKS`, the most steps that it takes between two blocks. 0 stalls it.
    speeds: [u32; TASKS.len()],
    pub fails_tasks: bool,
    pub refuses_threads: bool,
    /// Whether the node also rolls back, reopens and takes snapshots on request.
    pub is_restless: bool,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

const STYLES: [Style; 4] = [Style::Quiet, Style::Batches, Style::Savepoints, Style::Nested];

impl Mood {
    pub fn random(rng: &mut Rng) -> Self {
        let is_restless = rng.bool();
        Self {
            blocks_left: if is_restless { rng.u32(10..100) } else { rng.u32(20..400) },
            style: rng.bool().then(|| pick(rng, &STYLES)),
            jobs: pick(
                rng,
                &[Jobs::None, Jobs::None, Jobs::Driven, Jobs::Forgotten, Jobs::Restarted],
            ),
            speeds: TASKS.map(|_| pick(rng, &[0, 1, 4, 30, 300])),
            fails_tasks: is_restless && rng.bool(),
            refuses_threads: rng.u8(..12) == 0,
            is_restless,
        }
    }

    pub fn style(&self, rng: &mut Rng) -> Style {
        self.style.unwrap_or_else(|| pick(rng, &STYLES))
    }

    pub fn speed_of(&self, task: &str) -> u32 {
        self.speeds[TASKS.iter().position(|known| *known == task).unwrap()]
    }
}

#[derive(Clone)]
pub struct Settings {
    pub options: Options,
    pub memory_budget: u64,
    pub keeps_index: bool,
}

impl Settings {
    pub fn random(rng: &mut Rng) -> Self {
        let threads = rng.u8(..8) > 0;
        let syncs = [SyncMode::EveryCommit, SyncMode::Manual, SyncMode::Background];
        let memory_budget = pick(rng, &[0, 0, 0, 30_000, 200_000]);
        let keeps_index = rng.u8(..6) > 0;
        let options = Options::default()
            .create_if_missing(true)
            .threads(threads)
            .sync(pick(rng, &syncs[..2 + usize::from(threads)]))
            .background_snapshots(rng.bool())
            .incremental_interval(pick(rng, &[0, 3, 20, 150]))
            .full_interval(pick(rng, &[40, 300, 5000]))
            .base(pick(rng, &[BaseRule::Previous, BaseRule::Previous, BaseRule::LastFull]))
            .incremental_trees(pick(rng, &[&[][..], &[], &["a", "c"]]).iter().copied())
            .writer_limit(pick(rng, &[1, 1, 1, 3]))
            .keep_recent(pick(rng, &[0, 1, 6]))
            .keep_versions(pick(rng, &[0, 0, 60]))
            .log_segment_bytes(pick(rng, &[2000, 50_000]))
            .recent_versions(rng.usize(..4))
            .history_index(keeps_index)
            .checkpoint_interval(pick(rng, &[10, 50, 400]))
            .history_cache(rng.usize(..5))
            .warm_up(rng.u8(..6) == 0)
            .portable_hash(rng.u8(..8) == 0)
            .memory_budget(memory_budget);
        Self { options, memory_budget, keeps_index }
    }

    /// Full snapshots are often due, and have incremental ones beside them.
    pub fn with_long_full_snapshots(self, rng: &mut Rng) -> Self {
        let options = self.options.threads(true).background_snapshots(true);
        let options = options.incremental_interval(pick(rng, &[2, 5])).full_interval(30);
        Self { options, ..self }
    }
}
