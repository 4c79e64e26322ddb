//! Splits of trees that are too small for one under the real thresholds.

use memiavl::{Db, simulation::Simulation};

use crate::support::{naive::Tree, *};

type Write<'a> = (&'a str, Option<&'a [u8]>);

#[test]
fn branch_takes_the_new_version_when_a_side_ends_as_the_leaf_that_it_was() {
    let blocks: [&[Write]; 2] = [
        &[("a", Some(b"")), ("b", Some(b"")), ("c", Some(b""))],
        &[("aa", Some(&[7; 3000])), ("aa", None)],
    ];
    let mut splits = 0;
    for seed in 0..10 {
        let (simulation, dir, mut naive) =
            (Simulation::start(Some(seed)), scratch(), Tree::default());
        let mut db = Db::open(&dir, manual().stores(["a"])).unwrap();
        for (version, writes) in (1..).zip(blocks) {
            commit(&mut db, |block| {
                for &(key, value) in writes {
                    naive.write(key.as_bytes(), value, version);
                    match value {
                        Some(value) => block.set("a", key, value).unwrap(),
                        None => block.remove("a", key).unwrap(),
                    }
                }
            });
        }
        naive.assert_same(db.view().store("a").unwrap());
        splits += simulation.paths().get("split").unwrap_or(&0);
    }
    assert!(splits > 0);
}
