//! `kill -9` at random moments. Only a kill that the process died of is counted.

use std::{
    io::{self, Write},
    os::unix::process::ExitStatusExt,
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use memiavl::{Db, Options};

use crate::support::*;

const BLOCKS: u32 = 100;
const SCHEDULE: &str = "--full-interval 24 --incremental-interval 3 --config small.toml";

struct Killer {
    shell: Shell,
    /// From a run that took no snapshot and was left alone.
    states: Vec<State>,
    random: Rng,
    kills: u32,
}

impl Killer {
    fn new() -> Self {
        let shell = Shell::new();
        shell.write("in", as_lines(&(1..=BLOCKS).map(generated).collect::<Vec<_>>()));
        shell.write("small.toml", "log-segment-bytes = 6000");
        let states = shell.text("apply calm in --each --no-sync").lines().map(parse_each).collect();
        Self { shell, states, random: Rng::with_seed(9), kills: 0 }
    }

    fn at(&self, version: u32) -> State {
        self.states[version as usize - 1].clone()
    }

    /// Returns whether the process was still alive.
    fn kill_within(&mut self, running: &mut Running, time: Duration) -> bool {
        thread::sleep(time.mul_f64(self.random.f64()));
        running.child.kill().unwrap();
        let status = running.child.wait().unwrap();
        assert!(status.success() || status.signal() == Some(9), "{status}");
        self.kills += u32::from(!status.success());
        !status.success()
    }

    /// Verifies a database, and returns its version.
    #[track_caller]
    fn check(&self, db: &str) -> u32 {
        let state = self.shell.state(&format!("verify {db}"));
        if state.0 > 0 {
            assert_eq!(state, self.at(state.0));
        }
        state.0
    }

    /// Kills `line` on fresh copies of a database at version 80, over the time that it takes.
    fn kill_command(&mut self, line: &str, kills: u32, check: impl Fn(&Self)) {
        let goal = self.kills + kills;
        self.shell.remove("template");
        self.shell.text(&format!("apply template in --to-version 80 --keep-recent 99 {SCHEDULE}"));
        self.shell.copy("template", "db");
        let started = Instant::now();
        self.shell.text(line);
        let mut time = started.elapsed();
        while self.kills < goal {
            self.shell.copy("template", "db");
            self.shell.remove("copy");
            let mut running = self.shell.start(line);
            // The window follows the load of the machine.
            time = time.mul_f64(if self.kill_within(&mut running, time) { 1.02 } else { 0.9 });
            check(self);
            assert_eq!(self.shell.state("apply db in --no-sync"), self.at(BLOCKS));
            assert_eq!(self.check("db"), BLOCKS);
        }
    }

    /// Runs one chain to its end, killing every `apply` on the way.
    fn kill_apply(&mut self) {
        self.shell.remove("db");
        let keep = self.random.choice([0, 1, 99]).unwrap();
        let sync =
            self.random.choice(["every-commit", "every-commit", "background", "manual"]).unwrap();
        let line = format!("apply db in --each --keep-recent {keep} --sync {sync} {SCHEDULE}");
        let mut version = 0;
        while version < BLOCKS {
            let mut apply = self.shell.start(&line);
            // Waiting for no line aims at creation and recovery.
            let lines = self.random.usize(..12).saturating_sub(2);
            let mut printed: Vec<_> = (0..lines).map_while(|_| apply.committed()).collect();
            self.kill_within(&mut apply, Duration::from_millis(15));
            printed.extend(std::iter::from_fn(|| apply.committed()));
            if version == 0 && printed.is_empty() && !Db::exists(self.shell.path("db")).unwrap() {
                continue;
            }

            let promised = printed.last().map_or(version, |(version, _)| *version);
            version = self.check("db");
            assert!(version >= promised, "version {promised} is lost");
            let db = Db::open(self.shell.path("db"), Options::default().read_only(true)).unwrap();
            let earliest = if keep == 99 { 1 } else { db.earliest_version().unwrap() };
            for (version, app_hash) in printed {
                assert_eq!(app_hash, self.at(version).1);
                if version >= earliest {
                    assert_eq!(db.view_at(version).unwrap().app_hash().to_string(), app_hash);
                }
            }
        }
    }
}

impl Drop for Killer {
    fn drop(&mut self) {
        if is_torture() && !thread::panicking() {
            // Unlike `println!`, this is not captured.
            let line = format!("\ntorture: {} kills\n", self.kills);
            io::stdout().write_all(line.as_bytes()).unwrap();
        }
    }
}

#[test]
fn kill_of_any_writer_loses_nothing() {
    let (of_apply, of_each_other) = if is_torture() { (750, 60) } else { (30, 4) };
    let mut killer = Killer::new();
    while killer.kills < of_apply {
        killer.kill_apply();
    }
    for line in [
        "snapshot db --incremental",
        "snapshot db --full --keep-recent 0",
        "prune db --keep-recent 1",
    ] {
        killer.kill_command(line, of_each_other, |killer| assert_eq!(killer.check("db"), 80));
    }
    killer.kill_command("rollback db 20", of_each_other, |killer| {
        assert!([20, 80].contains(&killer.check("db")));
    });
    killer.kill_command("restore db copy", of_each_other, |killer| {
        if !Db::exists(killer.shell.path("copy")).unwrap() {
            killer.shell.text("restore db copy");
        }
        assert_eq!(killer.check("copy"), 80);
        assert_eq!(killer.shell.state("apply copy in --no-sync"), killer.at(BLOCKS));
    });
}
