//! Why two stores have different roots.

use memiavl::{Db, Difference, Version, View};
use tempfile::TempDir;

use crate::{streams::chain, support::*};

/// A block is its writes to one store: `a=1` sets a key, and `a` removes it.
fn history(blocks: &[&str]) -> (TempDir, Db) {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["s"])).unwrap();
    for writes in blocks {
        commit(&mut db, |block| {
            writes.split_whitespace().for_each(|write| match write.split_once('=') {
                Some((key, value)) => block.set("s", key, value).unwrap(),
                None => block.remove("s", write).unwrap(),
            })
        });
    }
    (dir, db)
}

fn explain(a: &[&str], b: &[&str]) -> Vec<String> {
    let (a, b) = (history(a), history(b));
    let (a, b) = (a.1.view(), b.1.view());
    let said = a.store("s").unwrap().diff(&b.store("s").unwrap()).map(|difference| {
        let text = |bytes| String::from_utf8_lossy(bytes);
        match difference.unwrap() {
            Difference::Added(b) => format!("+{}", text(b.key)),
            Difference::Removed(a) => format!("-{}", text(a.key)),
            Difference::Changed { a, .. } => format!("~{}", text(a.key)),
            Difference::Version { a, b, .. } => {
                format!("{} at height {}: {} or {}", text(a.key), a.height, a.version, b.version)
            }
            Difference::Shape { a, b, .. } => {
                format!("split at {} or {}", text(a.key), text(b.key))
            }
            other => panic!("{other:?}"),
        }
    });
    said.collect()
}

#[test]
fn pairs_that_differ_come_in_key_order() {
    assert_eq!(explain(&["a=1 b=1 c=1 e="], &["b=2 c=1 d=1 e=1"]), ["-a", "~b", "+d", "~e"]);
    assert_eq!(explain(&[""], &["a=1 b=1"]), ["+a", "+b"]);
    assert_eq!(explain(&["a=1"], &[""]), ["-a"]);
    assert_eq!(explain(&["a=1 b=1"], &["a=1 b=1", ""]), [""; 0]);
    assert_eq!(explain(&[""], &["a=1", "a"]), [""; 0]);
}

#[test]
fn same_value_written_again_is_found() {
    let base = "a=1 b=1 c=1 d=1";
    assert_eq!(explain(&[base, ""], &[base, "c=1"]), ["c at height 0: 1 or 2"]);
}

#[test]
fn key_that_came_and_went_shows_in_a_branchs_version() {
    let base = "a=1 b=1 c=1";
    assert_eq!(explain(&[base, ""], &[base, "a0=1 a0"]), ["b at height 2: 1 or 2"]);
}

#[test]
fn other_order_of_writes_shows_in_the_shape() {
    assert_eq!(explain(&["a=1 b=1 c=1"], &["c=1 b=1 a=1"]), ["split at b or c"]);
}

/// Each key whose value or version differs, found by reading both stores whole.
fn differing_leaves(a: &View, b: &View, store: &str) -> Vec<Vec<u8>> {
    let leaves = |view: &View| -> std::collections::BTreeSet<(Vec<u8>, Vec<u8>, Version)> {
        let nodes = view.store(store).unwrap().export().map(Result::unwrap);
        nodes.filter_map(|node| Some((node.key.into(), node.value?.into(), node.version))).collect()
    };
    let (a, b) = (leaves(a), leaves(b));
    let mut keys: Vec<_> = a.symmetric_difference(&b).map(|leaf| leaf.0.clone()).collect();
    keys.dedup();
    keys
}

#[test]
fn any_two_versions_differ_as_a_full_scan_says() {
    let ((_dir, db, _), mut random) = (chain(80), fastrand::Rng::with_seed(1));
    for _ in 0..60 {
        let [a, b] = [(); 2].map(|()| db.view_at(random.u32(1..=80)).unwrap());
        for (ours, theirs) in a.stores().zip(b.stores()) {
            let found: Vec<_> = ours.diff(&theirs).map(Result::unwrap).collect();
            assert_eq!(found.is_empty(), ours.root_hash() == theirs.root_hash());
            let leaves = found.iter().filter_map(|difference| match difference {
                Difference::Added(leaf) | Difference::Removed(leaf) => Some(leaf.key),
                Difference::Changed { a, .. } | Difference::Version { a, .. } => {
                    a.value.map(|_| a.key)
                }
                _ => None,
            });
            assert_eq!(leaves.collect::<Vec<_>>(), differing_leaves(&a, &b, ours.name()));
        }
    }
}

#[test]
fn different_roots_always_have_a_reason() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut writes: Vec<_> = (0..40).map(|key| format!("{key:02}=1")).collect();
    for _ in 0..30 {
        let before = writes.join(" ");
        writes.swap(random.usize(..40), random.usize(..40));
        let after = writes.join(" ");
        let is_equal = history(&[&before]).1.app_hash() == history(&[&after]).1.app_hash();
        let reasons = explain(&[&before], &[&after]);
        assert_eq!(reasons.is_empty(), is_equal);
        assert!(reasons.iter().all(|reason| reason.starts_with("split")), "{reasons:?}");
    }
}
