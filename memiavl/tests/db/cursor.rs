//! Ranges and cursors, checked against `BTreeMap`.

use std::ops::{Bound, RangeBounds};

use memiavl::{Db, Fork, Pairs};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::support::{naive::awkward_key, *};

type Writes = Vec<(u16, bool)>;

#[derive(Debug, Clone)]
enum Move {
    Next,
    Prev,
    Seek(Vec<u8>),
    Start,
    End,
}

#[derive(Debug, Clone)]
struct Query {
    bounds: (Bound<Vec<u8>>, Bound<Vec<u8>>),
    prefix: Vec<u8>,
    moves: Vec<Move>,
}

/// A key that may be stored, or the start of one.
fn key() -> impl Strategy<Value = Vec<u8>> {
    (0..400u16, 0..12usize).prop_map(|(number, cut)| {
        let key = awkward_key(number);
        key[..key.len().saturating_sub(cut.saturating_sub(6))].to_vec()
    })
}

fn query() -> impl Strategy<Value = Query> {
    let bound = || {
        prop_oneof![
            Just(Bound::Unbounded),
            key().prop_map(Bound::Included),
            key().prop_map(Bound::Excluded)
        ]
    };
    let step = prop_oneof![5 => Just(Move::Next), 4 => Just(Move::Prev), 2 => key().prop_map(Move::Seek), 1 => Just(Move::Start), 1 => Just(Move::End)];
    let prefix = prop_oneof![3 => Just(vec![]), 1 => Just(vec![255]), 2 => key()];
    ((bound(), bound()), prefix, prop::collection::vec(step, 0..40))
        .prop_map(|(bounds, prefix, moves)| Query { bounds, prefix, moves })
}

fn write(fork: &mut Fork, map: &mut Map, writes: &Writes) {
    for &(number, set) in writes {
        let (key, value) = (awkward_key(number), map.len().to_string().into_bytes());
        if set {
            fork.set("a", &key, &value).unwrap();
            map.insert(key, value);
        } else {
            fork.remove("a", &key).unwrap();
            map.remove(&key);
        }
    }
}

fn check(pairs: Pairs<'_>, map: &Map, query: &Query) {
    let selected =
        map.iter().filter(|(key, _)| query.bounds.contains(*key) && key.starts_with(&query.prefix));
    let expected: Vec<(&[u8], &[u8])> =
        selected.map(|(key, value)| (&key[..], &value[..])).collect();
    let range =
        pairs.range::<Vec<u8>>(query.bounds.clone()).unwrap().with_prefix(&query.prefix).unwrap();
    assert_eq!(range.clone().map(Result::unwrap).collect::<Vec<_>>(), expected);
    assert!(range.clone().rev().map(Result::unwrap).eq(expected.iter().rev().copied()));
    assert_eq!(range.clone().nth(2).map(Result::unwrap), expected.get(2).copied());

    let (mut both_ends, mut left) = (range.clone(), expected.iter().copied());
    let (mut cursor, mut position) = (range.cursor(), 0usize);
    for step in &query.moves {
        match step {
            Move::Next => {
                assert_eq!(both_ends.next().map(Result::unwrap), left.next());
                assert_eq!(cursor.next().unwrap(), expected.get(position).copied());
                position = expected.len().min(position + 1);
            }
            Move::Prev => {
                assert_eq!(both_ends.next_back().map(Result::unwrap), left.next_back());
                assert_eq!(cursor.prev().unwrap(), expected[..position].last().copied());
                position = position.saturating_sub(1);
            }
            Move::Seek(key) => {
                cursor.seek(key).unwrap();
                position = expected.partition_point(|(stored, _)| *stored < &key[..]);
                assert_eq!(pairs.get(key).unwrap(), map.get(key).map(Vec::as_slice));
                assert_eq!(pairs.has(key).unwrap(), map.contains_key(key));
                assert_eq!(
                    pairs.index_of(key).unwrap(),
                    map.range::<Vec<u8>, _>(..key).count() as u64
                );
            }
            Move::Start => (_, position) = (cursor.seek_start(), 0),
            Move::End => (_, position) = (cursor.seek_end(), expected.len()),
        }
        assert_eq!(cursor.peek().unwrap(), expected.get(position).copied());
        assert_eq!(cursor.peek_prev().unwrap(), expected[..position].last().copied());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 80, rng_seed: RngSeed::Fixed(2), failure_persistence: None, max_shrink_iters: 200, ..Default::default() })]

    #[test]
    fn cursors_and_ranges_match_a_btree_map_on_every_kind_of_layer(
        blocks in prop::collection::vec(prop::collection::vec((0..400u16, prop::bool::weighted(0.7)), 0..120), 5),
        queries in prop::collection::vec(query(), 12),
    ) {
        let dir = scratch();
        let mut db = Db::open(&dir, manual().stores(["a"]).recent_versions(0)).unwrap();
        let (mut map, mut maps) = (Map::new(), Vec::new());
        for writes in &blocks[..4] {
            commit(&mut db, |block| write(block, &mut map, writes));
            maps.push(map.clone());
            if maps.len() <= 2 {
                db.snapshot(INCREMENTAL).unwrap();
            }
        }
        let mut fork = db.fork();
        write(&mut fork, &mut map, &blocks[4]);
        for query in &queries {
            check(fork.store("a").unwrap(), &map, query);
            for (version, map) in (1..).zip(&maps) {
                check(*db.view_at(version).unwrap().store("a").unwrap(), map, query);
            }
        }
    }
}
