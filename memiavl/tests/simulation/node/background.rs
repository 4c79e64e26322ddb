//! How far the background work gets between two blocks, and where it fails.

use std::collections::BTreeMap;

use memiavl::{Error, JobStatus, SnapshotKind};

use super::{LONG_STALL, Node};
use crate::{
    mood::Jobs,
    support::{FULL, INCREMENTAL},
};

impl Node<'_> {
    pub(super) fn advance_tasks(&mut self) {
        let (mut tasks, mut stalled) = (self.simulation.tasks(), BTreeMap::new());
        self.rng.shuffle(&mut tasks);
        for task in tasks {
            let (name, speed) = (task.name(), self.mood.speed_of(task.name()));
            let speed = if self.stalls_indexing && name == "memiavl-index" { 0 } else { speed };
            if speed == 0 {
                stalled.insert(name, self.stalled.get(name).unwrap_or(&0) + 1);
            }
            // These threads never end, and have nothing to do after a few steps.
            let is_endless = ["memiavl-pages", "memiavl-sync"].contains(&name);
            let steps = self.rng.u32(..=if is_endless { speed.min(6) } else { speed });
            // A task that takes few steps would hardly ever fail.
            let odds = match name {
                "memiavl-index" | "memiavl-prune" => 3,
                "memiavl-rebase" => 20,
                _ => 150,
            };
            if self.fails_compactions && name == "memiavl-compact" && self.one_in(3) {
                self.fail(&task);
            }
            for _ in 0..steps {
                if self.mood.fails_tasks && name != "memiavl-release" && self.one_in(odds) {
                    self.fail(&task);
                }
                if task.advance() {
                    break;
                }
            }
        }
        for (name, _) in stalled.iter().filter(|(_, blocks)| **blocks == LONG_STALL) {
            self.count(&format!("stalled {name} for {LONG_STALL} blocks"));
        }
        self.stalled = stalled;
    }

    fn fail(&mut self, task: &memiavl::simulation::BackgroundTask) {
        let has_failed = match task.name() {
            "memiavl-compact" | "memiavl-rebase" => {
                task.fail();
                true
            }
            name => self.disk.fail_during(name, || _ = task.advance()),
        };
        if has_failed {
            self.has_failed = true;
            self.count(&format!("failed {}", task.name()));
        }
    }

    fn any_kind(&mut self) -> Option<SnapshotKind> {
        [None, None, FULL, INCREMENTAL, INCREMENTAL][self.rng.usize(..5)]
    }

    pub(super) fn drive_job(&mut self) {
        let wants_job = match self.mood.jobs {
            Jobs::None => false,
            Jobs::Driven => self.db().snapshot_due().is_some() || self.one_in(10),
            Jobs::Forgotten => true,
            Jobs::Restarted => {
                self.job = None;
                true
            }
        };
        if wants_job && self.job.is_none() {
            let kind = self.any_kind();
            self.job = match self.db().start_snapshot(kind) {
                Err(Error::SnapshotRunning { .. }) => None,
                started => self.excuse(started),
            };
        }
        if let Some(mut job) = self.job.take_if(|_| self.mood.jobs == Jobs::Driven) {
            let status = job.step([1, 2000, 70_000, 1 << 20][self.rng.usize(..4)]);
            if let Some(JobStatus::Running(_)) = self.excuse(status) {
                self.job = Some(job).filter(|_| !self.one_in(40));
            }
        }
    }

    pub(super) fn request_snapshot(&mut self) {
        let kind = self.any_kind();
        let done = match self.rng.u8(..4) {
            0 => self.db().finish_snapshot().map(drop),
            1 => self.db().prune().map(drop),
            _ => self.db().snapshot(kind).map(drop),
        };
        self.excuse(done);
    }
}
