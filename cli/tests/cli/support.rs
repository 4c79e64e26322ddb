use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{BufRead, BufReader, Lines, Write},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Stdio},
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
pub use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_memiavl");
pub const CHAIN: &str = "testdata/histories/chain.jsonl";
/// Over `CHAIN`: full snapshots at 10, which has no base, and 50; deltas at the other tens.
pub const OFTEN: &str = "--full-interval 50 --incremental-interval 10 --keep-recent 99 --no-sync";

pub fn is_torture() -> bool {
    std::env::var_os("MEMIAVL_TORTURE").is_some()
}

/// A working directory that holds only a link to `testdata`.
pub struct Shell(TempDir);

#[derive(Debug)]
pub struct Outcome {
    /// `None` after a signal.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let (stdout, stderr) = (text(output.stdout), text(output.stderr));
        Self { status: output.status.code(), stdout, stderr }
    }

    /// Checks the exit status, and that stderr has each phrase.
    #[track_caller]
    pub fn ends(self, status: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.status, Some(status), "{self:#?}");
        for phrase in phrases {
            assert!(self.stderr.contains(phrase), "{phrase:?} is not in {:?}", self.stderr);
        }
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

impl Shell {
    pub fn new() -> Self {
        let shell = Self(tempfile::tempdir().unwrap());
        symlink(testdata("testdata"), shell.path("testdata")).unwrap();
        shell
    }

    /// With `CHAIN` committed to `db`, and snapshots `OFTEN`.
    pub fn with_chain() -> Self {
        let shell = Self::new();
        shell.text(&format!("apply db {CHAIN} {OFTEN}"));
        shell
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn remove(&self, name: &str) {
        if self.path(name).exists() {
            fs::remove_dir_all(self.path(name)).unwrap();
        }
    }

    pub fn copy(&self, from: &str, to: &str) {
        self.remove(to);
        self.script(&format!("cp -R {from} {to} && chmod -R u+w {to}")).ends(0, &[]);
    }

    /// Unpacks one of Go's directories.
    pub fn unpack(&self, name: &str, into: &str) {
        let tarball = File::open(testdata(&format!("testdata/directories/{name}.tar.gz"))).unwrap();
        tar::Archive::new(GzDecoder::new(tarball)).unpack(self.path(into)).unwrap();
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(line.split_whitespace()).current_dir(&self.0).stdin(Stdio::null());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Runs `sh` with the binary on its path, and this directory for a home.
    pub fn script(&self, script: &str) -> Outcome {
        let bin = Path::new(BINARY).parent().unwrap().display();
        let path = format!("{bin}:{}", std::env::var("PATH").unwrap());
        let mut sh = Command::new("sh");
        sh.args(["-c", script]).current_dir(&self.0).env("PATH", path).env("HOME", self.0.path());
        Outcome::of(&mut sh)
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        self.run(line).ends(0, &[]).stdout
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).ends(0, &[]).json()
    }

    /// The version and app hash in a command's result.
    #[track_caller]
    pub fn state(&self, line: &str) -> State {
        state_of(&self.json(line))
    }

    #[track_caller]
    pub fn snapshots(&self, db: &str) -> Vec<u64> {
        let info = self.json(&format!("info {db}"));
        items(&info["snapshots"]).map(|snapshot| snapshot["version"].as_u64().unwrap()).collect()
    }

    /// Everything below a directory, to tell whether any of it changes.
    pub fn files(&self, dir: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.path(dir)).unwrap() {
            let path = entry.unwrap().path();
            let content = match fs::read_link(&path) {
                Ok(target) => target.into_os_string().into_encoded_bytes(),
                Err(_) if path.is_dir() => {
                    files.extend(self.files(&path));
                    Vec::new()
                }
                Err(_) => fs::read(&path).unwrap(),
            };
            files.insert(path, content);
        }
        files
    }

    pub fn start(&self, line: &str) -> Running {
        let mut command = self.command(line);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Running { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }
}

/// A command in the background, which does not outlive its test.
pub struct Running {
    pub child: Child,
    pub lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    pub fn send(&mut self, block: &Value) {
        self.child.stdin.as_mut().unwrap().write_all(format!("{block}\n").as_bytes()).unwrap();
    }

    /// The next line of `apply --each`.
    pub fn committed(&mut self) -> Option<State> {
        self.lines.next().map(|line| parse_each(&line.unwrap()))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

/// A version and its app hash.
pub type State = (u32, String);

#[track_caller]
pub fn state_of(value: &Value) -> State {
    (value["version"].as_u64().unwrap() as u32, value["app_hash"].as_str().unwrap().to_owned())
}

pub fn parse_each(line: &str) -> State {
    let (version, app_hash) = line.split_once(' ').unwrap();
    (version.parse().unwrap(), app_hash.to_owned())
}

pub fn testdata(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().unwrap().iter()
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Sei gives only roots; the app hash follows from them.
pub fn history(path: &str) -> Vec<Value> {
    let mut blocks = json_lines(&fs::read_to_string(testdata(path)).unwrap());
    for block in blocks.iter_mut().filter(|block| block["app_hash"].is_null()) {
        let stores = block["roots"].as_object().unwrap().iter().map(|(name, root)| {
            let root = Sha256::digest(const_hex::decode(root.as_str().unwrap()).unwrap());
            [&[name.len() as u8], name.as_bytes(), &[32], &root].concat()
        });
        block["app_hash"] = const_hex::encode(merkle_root(&stores.collect::<Vec<_>>())).into();
    }
    blocks
}

fn merkle_root(items: &[Vec<u8>]) -> Vec<u8> {
    let message = match items.split_at(items.len().next_power_of_two() / 2) {
        ([], only) => [vec![0], only.concat()].concat(),
        (left, right) => [vec![1], merkle_root(left), merkle_root(right)].concat(),
    };
    Sha256::digest(message).to_vec()
}

/// Go's answer for `CHAIN`.
pub fn chain_at(version: u32) -> State {
    state_of(&history(CHAIN)[version as usize - 1])
}

pub fn as_lines<'a>(blocks: impl IntoIterator<Item = &'a Value>) -> String {
    blocks.into_iter().map(|block| format!("{block}\n")).collect()
}

pub fn without_hashes(block: &Value) -> Value {
    let mut fields = block.as_object().unwrap().clone();
    fields.retain(|name, _| name != "roots" && name != "app_hash");
    fields.into()
}

pub fn snapshot_dir(db: &str, version: u64) -> String {
    format!("{db}/snapshot-{version:020}")
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn lz4(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

/// A block of an endless chain. Each of the three keys of `clock` holds the version.
pub fn generated(version: u32) -> Value {
    let mut random = fastrand::Rng::with_seed(version.into());
    let mut changes = |count| -> Vec<Value> {
        let change = |_| {
            let key = format!("{:04x}", random.u16(..4000));
            match random.u8(..5) {
                0 => json!({ "key": key, "delete": true }),
                _ => json!({ "key": key, "value": "5a".repeat(random.usize(..40)) }),
            }
        };
        (0..count).map(change).collect()
    };
    let (bank, gov) = (changes(if version == 1 { 3000 } else { 30 }), changes(version % 7 / 6));
    let clock =
        ["01", "02", "03"].map(|key| json!({ "key": key, "value": format!("{version:08x}") }));
    json!({ "version": version, "changes": { "bank": bank, "gov": gov, "clock": clock } })
}
