//! Seeded mutations of each kind of input.

use std::fs;

use fastrand::Rng;

use crate::{
    change_sets::{CRONOS, IAVL_BENCH},
    limits::MEMORY_CAP,
    support::*,
};

const TOKENS: [&[u8]; 10] = [
    b"\n",
    b"}\n{",
    b"\"",
    b"[[[[[[[[",
    b"null",
    b"\\ud800",
    b"4294967295",
    b"\xff\xff\xff\xff\x07",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\0\0\0\0\0\0\0\0",
];

fn mutated(original: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..random.usize(1..4) {
        // Headers are short, and matter most.
        let reach = if random.u8(..4) == 0 { 32 } else { usize::MAX };
        let start = random.usize(..=bytes.len().min(reach));
        let end = (start + random.usize(1..24)).min(bytes.len());
        let token = TOKENS[random.usize(..TOKENS.len())];
        match random.u8(..7) {
            0 => bytes.truncate(start),
            1 => drop(bytes.drain(start..end)),
            2 => drop(bytes.splice(start..start, bytes[start..end].to_vec())),
            3 => drop(bytes.splice(start..start, token.to_vec())),
            4 => bytes[start..].iter_mut().zip(token).for_each(|(byte, new)| *byte = *new),
            _ => bytes.get_mut(start).into_iter().for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }
    bytes
}

/// Damages one file below `in` at a time. `apply` must end with a status of its own and name the
/// input, and leave a sound database that holds just the blocks that it has printed.
fn fuzz(shell: &Shell, input: &str, check: impl Fn(&[State])) {
    let mut files: Vec<_> =
        shell.files("in").into_iter().filter(|(path, _)| path.is_file()).collect();
    let (rounds, mut refused) = (if is_torture() { 3000 } else { 120 }, 0);
    for seed in 0..rounds {
        let mut random = Rng::with_seed(seed);
        random.shuffle(&mut files);
        let (path, original) = &files[0];
        fs::write(path, mutated(original, &mut random)).unwrap();

        let flags = "--each --no-sync --to-version 90";
        let outcome = shell.script(&format!("{MEMORY_CAP}; exec memiavl apply db {input} {flags}"));
        assert!(matches!(outcome.status, Some(0..=2)), "seed {seed}: {outcome:?}");
        if outcome.status != Some(0) {
            refused += 1;
            let message = outcome.stderr.lines().find(|line| !line.contains("WARN")).unwrap();
            assert!(
                message.contains(&format!(" {input}")) || message.starts_with(input),
                "seed {seed}: {message}"
            );
        }
        let printed: Vec<_> = outcome.stdout.lines().map(parse_each).collect();
        if let Some(last) = printed.last() {
            assert_eq!(shell.state("verify db"), *last, "seed {seed}");
        }
        check(&printed);
        fs::write(path, original).unwrap();
        shell.remove("db");
    }
    assert!(refused > rounds / 3, "only {refused} of the mutations were refused");
}

#[test]
fn fuzz_json_lines() {
    let (shell, blocks) = (Shell::new(), history("testdata/histories/rename.jsonl"));
    let pretty: String = blocks[6..].iter().map(|block| format!("{block:#}\n")).collect();
    shell.write("in/blocks", as_lines(&blocks[..6]) + &pretty);
    let gos: Vec<_> = blocks.iter().map(state_of).collect();
    fuzz(&shell, "in/blocks", |printed| assert!(gos.starts_with(printed), "{printed:?}"));
}

#[test]
fn fuzz_iavl_bench_files() {
    let shell = Shell::new();
    shell.copy(IAVL_BENCH, "in");
    fuzz(&shell, "in", |printed| assert!(printed.iter().zip(1..).all(|(state, at)| state.0 == at)));
}

#[test]
fn fuzz_cronos_files() {
    let shell = Shell::new();
    shell.copy(CRONOS, "in");
    fuzz(&shell, "in", |printed| assert!(printed.is_sorted_by(|a, b| a.0 + 1 == b.0)));
}
