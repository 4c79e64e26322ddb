//! How many stores are replayed at once.

use parking_lot::{Condvar, Mutex};
use snapshot_format::{Hash, Version};

/// A snapshot, and the hash of a store in it.
type Start = (Version, Hash);

/// For a replay of a whole version.
pub(super) const ALL_STORES: Start = (Version::MAX, Hash::EMPTY);

pub(super) struct Turns {
    running: Mutex<Vec<Start>>,
    has_ended: Condvar,
    max_running: usize,
}

#[must_use]
pub(super) struct Turn<'a>(&'a Turns, Start);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.running.lock().retain(|&start| start != self.1);
        self.0.has_ended.notify_all();
    }
}

impl Turns {
    /// Each replay takes one core, and half of the cores stay free. With two, a long one does not
    /// hold up all the short ones.
    pub(super) fn new(cores: usize) -> Self {
        let (running, has_ended) = Default::default();
        Self { running, has_ended, max_running: (cores / 2).clamp(1, 2) }
    }

    /// Also waits for a replay from the same start, whose result may spare most of the work.
    pub(super) fn wait(&self, start: Start) -> Turn<'_> {
        let mut running = self.running.lock();
        self.has_ended
            .wait_while(&mut running, |it| it.len() >= self.max_running || it.contains(&start));
        running.push(start);
        Turn(self, start)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn at_most_two_replays_run_and_one_from_each_start() {
        for (cores, starts, most) in [(64, 8, 2), (4, 8, 2), (4, 1, 1), (3, 8, 1), (1, 8, 1)] {
            let (turns, running, seen) =
                (Turns::new(cores), AtomicUsize::new(0), AtomicUsize::new(0));
            let held = Vec::from_iter((0..most).map(|at| turns.wait((at, Hash::EMPTY))));
            std::thread::scope(|scope| {
                for thread in 0..8 {
                    let (turns, running, seen) = (&turns, &running, &seen);
                    scope.spawn(move || {
                        for _ in 0..200 {
                            let _turn = turns.wait((thread % starts, Hash::EMPTY));
                            seen.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
                            std::thread::yield_now();
                            running.fetch_sub(1, SeqCst);
                        }
                    });
                }
                (0..100).for_each(|_| std::thread::yield_now());
                assert_eq!(seen.load(SeqCst), 0);
                drop(held);
            });
            assert!((1..=most as usize).contains(&seen.load(SeqCst)));
        }
    }
}
