//! A scan leaps over absent keys by the pages, and never over a present one.

use memiavl::{Db, HealthProblem, simulation::Simulation};

use super::{count, key, options};
use crate::support::*;

const LEAP: &str = "scan leaps over absent keys";

#[test]
fn key_that_a_page_has_copied_from_a_damaged_snapshot_misleads_no_scan() {
    for (damaged, flip, reverse) in [(64, 1, false), (64, 2, false), (127, 1, true), (127, 2, true)]
    {
        let (simulation, dir) = (Simulation::start(None), scratch());
        // The flips make the key smaller and larger.
        let name = |number| [key(1, number), vec![b'a'; 20]].concat();
        let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
        let set = |db: &mut Db, numbers: std::ops::Range<u32>| {
            commit(db, |block| numbers.for_each(|it| block.set("s", name(it), [1; 40]).unwrap()))
        };
        set(&mut db, 0..192);
        db.snapshot(FULL).and_then(|_| db.close()).unwrap();
        let flip_in_snapshot = || {
            edit(snapshot_dir(&dir, 1).join("s/kvs"), |bytes| {
                let at = bytes.windows(5).position(|it| it == key(1, damaged)).unwrap();
                bytes[at + 24] ^= flip;
            })
        };
        flip_in_snapshot();
        let mut db = Db::open(&dir, options()).unwrap();
        let gone = (0..64).chain(128..192);
        commit(&mut db, |block| gone.for_each(|it| block.remove("s", name(it)).unwrap()));
        (0..100).for_each(|_| _ = set(&mut db, 70..120));
        // A scan cannot tell whose fault it is, so it gives up no run.
        assert_eq!(db.view_at(2).unwrap().store("s").unwrap().iter().rev().count(), 64);
        assert_eq!(db.view_at(2).unwrap().store("s").unwrap().iter().count(), 64);
        db.finish_history().unwrap();
        assert!(!db.health().is_ok() && count(&simulation, "distrusted run removed") == 0);
        db.close().unwrap();
        flip_in_snapshot();

        let db = Db::open(&dir, options()).unwrap();
        for version in 2..db.version() {
            let view = db.view_at(version).unwrap();
            let mut pairs = view.store("s").unwrap().iter();
            let first = if reverse { pairs.next_back() } else { pairs.next() };
            assert_eq!(first.unwrap().unwrap().0, name(damaged), "at {version}");
        }
        assert!(matches!(db.health().problems[..], [HealthProblem::ProofReplayed { .. }]));
    }
}

#[test]
fn damaged_size_in_a_snapshot_misleads_no_leap() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
    for numbers in [0..200, 0..1, 200..30_000] {
        commit(&mut db, |block| numbers.for_each(|it| block.set("s", key(1, it), "v").unwrap()));
        if db.version() == 1 {
            db.snapshot(FULL).unwrap();
        }
    }
    db.finish_history().and_then(|()| db.close()).unwrap();
    let nodes = snapshot_dir(&dir, 1).join("s/nodes");
    for branch in 0..199 {
        let resize = |by| {
            edit(&nodes, |it| it[48 * branch + 8] = it[48 * branch + 8].wrapping_add_signed(by))
        };
        resize(1);
        let last = Db::open(&dir, read_only().threads(false).defer_replay(true)).and_then(|db| {
            let view = db.view_at(2)?;
            Ok(view.store("s")?.iter().next_back().unwrap()?.0.to_vec())
        });
        assert!(last.ok().is_none_or(|last| last == key(1, 199)), "branch {branch}");
        resize(-1);
    }
    assert!(count(&simulation, LEAP) > 100);
}

#[test]
fn scan_leaps_after_32_absent_keys_and_then_twice_as_many_up_to_2048() {
    // The gaps that a scan meets in turn, and how many leaps it makes.
    let cases = [
        (vec![31], 0),
        (vec![32], 1),
        (vec![9000, 63, 64], 2),
        ([vec![3000; 7], vec![2047, 2048]].concat(), 8),
    ];
    for ((gaps, leaps), reverse) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let (simulation, dir) = (Simulation::start(None), scratch());
        let key = |number: u32| if reverse { !number } else { number }.to_be_bytes();
        let ends =
            gaps.iter().scan(0, |end, gap| Some(std::mem::replace(end, *end + gap + 1) + gap));
        let kept = Vec::from_iter(ends);
        let all = 0..=*kept.last().unwrap();
        let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
        commit(&mut db, |block| all.clone().for_each(|it| block.set("s", key(it), "v").unwrap()));
        db.snapshot(FULL).unwrap();
        let gone = all.filter(|number| !kept.contains(number));
        commit(&mut db, |block| gone.for_each(|it| block.remove("s", key(it)).unwrap()));
        commit(&mut db, |_| {});

        let view = db.view_at(2).unwrap();
        let mut pairs = view.store("s").unwrap().iter();
        let next = || if reverse { pairs.next_back() } else { pairs.next() };
        assert!(
            std::iter::from_fn(next).map(|it| it.unwrap().0).eq(kept.iter().map(|&it| key(it)))
        );
        assert_eq!(count(&simulation, LEAP), *leaps, "{gaps:?}");
    }
}

#[test]
fn scan_leaps_over_the_keys_of_later_versions_and_to_the_end() {
    let (simulation, dir) = (Simulation::start(None), scratch());
    let mut db = Db::open(&dir, options().stores(["s"])).unwrap();
    commit(&mut db, |block| [0, 2].into_iter().for_each(|it| block.set("s", [it], "v").unwrap()));
    let later = [1, 3].into_iter().flat_map(|prefix| (0..60_000).map(move |it| key(prefix, it)));
    commit(&mut db, |block| later.for_each(|key| block.set("s", key, [1; 16]).unwrap()));
    db.finish_history().unwrap();
    let view = db.view_at(1).unwrap();
    assert_eq!(Vec::from_iter(contents(*view.store("s").unwrap()).into_keys()), [[0], [2]]);
    assert_eq!(count(&simulation, LEAP), 2);
}
