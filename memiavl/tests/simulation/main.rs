//! The schedule of the background work, decided by a seed. A simulation takes over the whole
//! process, so these tests have one of their own. `MEMIAVL_TORTURE=1` makes the run long.
#![allow(clippy::unwrap_used, clippy::panic, clippy::print_stdout, missing_docs)]

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code)]
#[path = "../torture/disk.rs"]
mod power;

mod blocks;
mod disk;
mod indexing;
mod long_full;
mod model;
mod mood;
mod node;
mod old_proofs;
mod splits;
mod stalls;

use std::collections::BTreeMap;

use memiavl::simulation::Simulation;
use node::Node;

const BLOCKS_OF_A_RUN: u64 = 1000;

/// Every path that the library notes, and those that only the test sees.
const RARE_PATHS: &[&str] = &[
    "arena full",
    "background rebase onto a compaction",
    "background rebase onto a snapshot",
    "background work without a thread",
    "blocks indexed by a replay",
    "blocks pruned before they were indexed",
    "boundary of a split moved",
    "branches moved in parallel",
    "checkpoint kept for memory",
    "checkpoint kept",
    "checkpoint of a full snapshot",
    "commit slowed by the memory budget",
    "compaction cancelled",
    "compaction for garbage",
    "compaction forced by a full stack",
    "compaction in the background",
    "compaction makes room for a snapshot",
    "compaction outgrown by the commits",
    "delta grafted onto a later full snapshot",
    "deltas merged for a checkpoint",
    "dense changes too uneven to split",
    "dense split",
    "distrusted run removed",
    "file of the history closed for a newer one",
    "fork compacts its own layers",
    "fork compacts its parent's layers",
    "fork repeats a compaction of its child",
    "full snapshot copied from a source on disk",
    "full snapshot for a long chain",
    "full snapshot resumed",
    "full snapshot set aside",
    "full snapshot waits for the one beside it",
    "hashing in several waves",
    "heavy piece split",
    "held fork rebased",
    "index built in the background",
    "index contradicted",
    "large block keeps its layer",
    "large compaction cannot wait",
    "large part left unhashed",
    "log written beside a pool",
    "log written by a helper",
    "merge limited by the size of a run",
    "newest deltas merged",
    "nodes of a large delta hashed",
    "old snapshot read",
    "old store loaded without the index",
    "old version evicted for its bytes",
    "old version evicted for its maps",
    "old version evicted with its files",
    "old version read by the index",
    "old version replayed from a cached one",
    "old view takes hold of its files",
    "page read from a neighbour",
    "page written whole",
    "pages fetched together",
    "pages made by a commit",
    "part loaded as a whole",
    "proof not borne out by its root",
    "proof read from the pages",
    "reader indexes the blocks that wait",
    "rebase after the last pass",
    "rebase forced by a full stack",
    "release beside an earlier one",
    "replay in several windows",
    "replayed value left in the log",
    "runs merged",
    "scan leaps over absent keys",
    "scan looks ahead",
    "segment packed",
    "segment unpacked",
    "shape replayed",
    "slot reused",
    "small compaction",
    "small rebase",
    "snapshot cancelled",
    "snapshot failed",
    "snapshot without a thread",
    "snapshot written by a commit",
    "sorted keys built in one pass",
    "split after earlier writes",
    "split given up",
    "split of unsorted changes",
    "split redone in order",
    "split",
    "store hard-linked",
    "store replayed from a cached one",
    "store replayed from its snapshot",
    "store replayed in several windows",
    "store resumed",
    "store rewritten at the longest chain",
    "store rewritten for its weight",
    "stores hashed in parallel",
    "stores shared with helpers",
    "subtree copied as a run of bytes",
    "test: failed memiavl-compact",
    "test: failed memiavl-history",
    "test: failed memiavl-index",
    "test: failed memiavl-prune",
    "test: failed memiavl-rebase",
    "test: failed memiavl-snapshot",
    "test: failed memiavl-sync",
    "test: left the archive",
    "test: pinned",
    "test: reopened after a failure",
    "test: rolled back",
    "test: stalled memiavl-compact for 100 blocks",
    "test: stalled memiavl-history for 100 blocks",
    "test: stalled memiavl-index for 100 blocks",
    "test: stalled memiavl-pages for 100 blocks",
    "test: stalled memiavl-prune for 100 blocks",
    "test: stalled memiavl-rebase for 100 blocks",
    "test: stalled memiavl-release for 100 blocks",
    "test: stalled memiavl-snapshot for 100 blocks",
    "test: stalled memiavl-sync for 100 blocks",
    "too many blocks wait for a reader to index them",
    "too many runs for one version",
    "top written",
    "value moved to the log",
    "waited for a rebase",
    "waited for a release",
    "waiting blocks forgotten for their pages",
    "waiting blocks forgotten",
    "walk spares the cache",
];

type Counts = BTreeMap<String, u64>;

fn run(seed: u64, blocks: u64) -> Counts {
    println!("seed {seed}");
    // One run in eight has the real limits.
    let simulation = Simulation::start((seed % 8 != 7).then_some(seed));
    let mut counts = Node::new(&simulation, seed).run(blocks);
    counts.extend(simulation.paths().into_iter().map(|(path, count)| (path.to_owned(), count)));
    counts
}

fn number_in(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|number| number.parse().unwrap())
}

/// `MEMIAVL_SEED` is the seed of the first run, and `MEMIAVL_RUNS` their number.
#[test]
fn schedule_never_changes_a_hash_or_a_read() {
    let usual = if std::env::var_os("MEMIAVL_TORTURE").is_some() { 1000 } else { 54 };
    let (first, runs) = (number_in("MEMIAVL_SEED").unwrap_or(0), number_in("MEMIAVL_RUNS"));
    let missed = |total: &Counts| {
        Vec::from_iter(RARE_PATHS.iter().filter(|path| !total.contains_key(**path)))
    };
    let (mut total, mut done) = (Counts::new(), 0);
    // Any change of the library deals the seeds anew, so the rarest path may need further runs.
    while done < runs.unwrap_or(usual)
        || (runs.is_none() && done < 3 * usual && !missed(&total).is_empty())
    {
        for (path, count) in run(first + done, BLOCKS_OF_A_RUN) {
            *total.entry(path).or_default() += count;
        }
        done += 1;
    }
    println!("{} blocks: {total:#?}", done * BLOCKS_OF_A_RUN);
    // A few runs that are picked by hand cannot take every path.
    if runs.is_none() {
        let missed = missed(&total);
        assert!(missed.is_empty(), "never taken: {missed:?}");
    }
    let unlisted: Vec<_> =
        total.keys().filter(|path| !RARE_PATHS.contains(&path.as_str())).collect();
    assert!(unlisted.is_empty(), "add to RARE_PATHS: {unlisted:?}");
}

#[test]
fn one_seed_gives_one_schedule() {
    for seed in [1, 2] {
        assert_eq!(run(seed, 300), run(seed, 300));
    }
}
