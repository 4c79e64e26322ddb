//! Runs the command in a directory of its own, with a place for its backups.

use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::{CHAIN, s3_server::S3Server};

pub struct Shell {
    pub dir: TempDir,
    pub url: String,
    pub environment: Vec<(&'static str, String)>,
}

impl Shell {
    pub fn local() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { url: format!("file://{}/vault", dir.path().display()), dir, environment: Vec::new() }
    }

    pub fn on(server: &S3Server) -> Self {
        Self { url: S3Server::URL.into(), environment: server.patient_settings(), ..Self::local() }
    }

    pub fn set(&mut self, name: &'static str, value: &str) {
        self.environment.retain(|(other, _)| *other != name);
        self.environment.push((name, value.into()));
    }

    /// `URL` and `CHAIN` stand for themselves.
    pub fn start_with(&self, mut command: Command, line: &str) -> Child {
        let words = line.split(' ').map(|word| match word {
            "URL" => &self.url,
            "CHAIN" => CHAIN,
            word => word,
        });
        command.args(words).current_dir(&self.dir).env_clear().envs(self.environment.clone());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub fn start(&self, line: &str) -> Child {
        self.start_with(Command::new(env!("CARGO_BIN_EXE_memiavl")), line)
    }

    /// The exit status, stdout and stderr.
    pub fn run_with(&self, command: Command, line: &str) -> (i32, String, String) {
        let output = self.start_with(command, line).wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    pub fn run(&self, line: &str) -> (i32, String, String) {
        self.run_with(Command::new(env!("CARGO_BIN_EXE_memiavl")), line)
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        let (status, stdout, stderr) = self.run(line);
        assert_eq!(status, 0, "{line}: {stderr}");
        stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    pub fn apply(&self, version: u32) {
        let settings = "--full-interval 40 --incremental-interval 10 --no-sync";
        self.text(&format!("apply db CHAIN --to-version {version} {settings}"));
    }
}
