//! Replay applies many blocks at once, by subtree, and must give what they gave one by one.

use fastrand::Rng;
use memiavl::{Db, IavlRules};

use crate::support::{naive::Tree, *};

/// Changes a third of 30,000 keys in each of six blocks, with the keys that `pick` gives.
fn replays_to_the_naive_tree(rules: IavlRules, mut pick: impl FnMut(&mut Rng) -> u32) {
    let (dir, mut naive, mut rng) = (scratch(), Tree::default(), Rng::with_seed(1));
    let options = manual().stores(["a"]).iavl_rules(rules).initial_version(10);
    let mut db = Db::open(&dir, options.clone()).unwrap();
    for version in 10..17u32 {
        let (writes, stamp): (Vec<_>, _) = match version {
            10 => {
                let stamp = if rules == IavlRules::V0 { 1 } else { version };
                ((0..30_000).map(|key| (2 * key, true)).collect(), stamp)
            }
            _ => ((0..10_000).map(|_| (pick(&mut rng), rng.bool())).collect(), version),
        };
        commit(&mut db, |block| {
            for (key, is_set) in writes {
                let (key, value) = (key.to_be_bytes(), version.to_le_bytes());
                naive.write(&key, is_set.then_some(&value), stamp);
                if is_set { block.set("a", key, value) } else { block.remove("a", key) }.unwrap();
            }
        });
    }
    naive.assert_same(db.view().store("a").unwrap());
    db.close().unwrap();
    naive.assert_same(Db::open(&dir, options).unwrap().view().store("a").unwrap());
}

#[test]
fn dense_changes_that_remove_and_refill_routing_keys() {
    for rules in [IavlRules::V0, IavlRules::V1] {
        replays_to_the_naive_tree(rules, |rng| rng.u32(..60_000));
    }
}

#[test]
fn dense_changes_that_rotate_the_top_of_the_tree() {
    replays_to_the_naive_tree(IavlRules::V1, |rng| rng.u32(50_000..200_000));
}
