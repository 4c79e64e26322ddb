//! Command lines as a user types them, in a scratch directory that has `testdata` in it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use tempfile::TempDir;

const TESTDATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata");

pub struct Shell(TempDir);

impl Shell {
    pub fn new() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        std::os::unix::fs::symlink(TESTDATA, shell.path("testdata")).unwrap();
        fs::copy(shell.path("testdata/histories/chain.jsonl"), shell.path("chain.jsonl")).unwrap();
        shell
    }

    /// With the history `chain` through `version` in `db`, and a snapshot at every tenth.
    pub fn with_chain(version: u32) -> Self {
        let shell = Self::new();
        let settings = "--no-sync --incremental-interval 10 --keep-recent 100";
        shell.text(&format!("memiavl apply db chain.jsonl --to-version {version} {settings}"));
        shell
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, line: &str) -> Command {
        let binaries = Path::new(env!("CARGO_BIN_EXE_memiavl")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new("bash");
        command.args(["-o", "pipefail", "-ec", line]).current_dir(&self.0).env("PATH", path);
        command
    }

    /// The exit status, stdout and stderr.
    pub fn run(&self, line: &str) -> (i32, String, String) {
        let output = self.command(line).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    #[track_caller]
    pub fn stdout(&self, expected: i32, line: &str) -> String {
        let (status, stdout, stderr) = self.run(line);
        assert_eq!(status, expected, "{line}: {stderr}");
        stdout
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        self.stdout(0, line)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, expected: i32, line: &str, message: &str) {
        let (status, _, stderr) = self.run(line);
        assert!(status == expected && stderr.contains(message), "{line}: {status}, {stderr}");
    }

    /// Commits these lines of JSON to the database `db`.
    pub fn apply(&self, db: &str, blocks: &[Value]) {
        let lines: Vec<_> = blocks.iter().map(Value::to_string).collect();
        fs::write(self.path("blocks.jsonl"), lines.join("\n")).unwrap();
        self.text(&format!("memiavl apply {db} blocks.jsonl --no-sync"));
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn testdata(name: &str) -> String {
    fs::read_to_string(Path::new(TESTDATA).join(name)).unwrap()
}

/// What Go computed for the history `chain`.
pub fn app_hash(version: usize) -> String {
    json_lines(&testdata("histories/chain.jsonl"))[version - 1]["app_hash"].as_str().unwrap().into()
}
