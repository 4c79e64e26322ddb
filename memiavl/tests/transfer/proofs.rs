//! ICS-23 proofs.

use memiavl::{Db, Error, Hash, Proof, View, ics23::commitment_proof::Proof as Kind};
use serde_json::Value;

use crate::{assert_err, streams::chain, support::*};

/// A line of the SDK's proofs.
pub struct Claim {
    pub app_hash: Hash,
    pub store: String,
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub ops: [Vec<u8>; 2],
}

pub fn claims() -> Vec<Claim> {
    let bytes = |field: &Value| field.as_str().map(|text| const_hex::decode(text).unwrap());
    let claim = |line: Value| Claim {
        app_hash: line["app_hash"].as_str().unwrap().parse().unwrap(),
        store: line["store"].as_str().unwrap().into(),
        key: bytes(&line["key"]).unwrap(),
        value: bytes(&line["value"]),
        ops: [0, 1].map(|op| bytes(&line["ops"][op]["data"]).unwrap()),
    };
    let text = std::fs::read_to_string(testdata("chain-80-proofs.jsonl")).unwrap();
    text.lines().map(|line| claim(serde_json::from_str(line).unwrap())).collect()
}

#[test]
fn proofs_are_the_sdks_byte_for_byte() {
    let ((dir, mut db, _), claims) = (chain(80), claims());
    assert_eq!(claims.len(), 24);
    let layered = db.view();
    db.snapshot(FULL).unwrap();
    let mapped = Db::open(&dir, read_only()).unwrap().view();
    for Claim { app_hash, store, key, value, ops } in claims {
        for view in [&layered, &mapped] {
            assert_eq!(view.prove(&store, &key).unwrap().encode(), ops, "{store} {key:?}");
        }
        let theirs = Proof::decode([&ops[0], &ops[1]]).unwrap();
        theirs.verify(app_hash, &store, &key, value.as_deref()).unwrap();
    }
}

/// The pair that a proof shows, or the two beside a gap.
fn pairs_in(proof: &Proof) -> [Option<(Vec<u8>, Vec<u8>)>; 2] {
    let shown = match proof.key_proof.proof.clone() {
        Some(Kind::Exist(present)) => [Some(present), None],
        Some(Kind::Nonexist(gap)) => [gap.left, gap.right],
        other => panic!("{other:?} is not about one key"),
    };
    shown.map(|pair| pair.map(|pair| (pair.key, pair.value)))
}

/// Proves each key, and the gaps before, between and after them. Returns how many it has proved.
fn prove_everything(view: &View, app_hash: Hash) -> usize {
    let mut proved = 0;
    for store in view.stores() {
        let pairs = contents(*store);
        let gaps = pairs.keys().map(|key| [key, &[0][..]].concat()).chain([vec![0]]);
        for key in gaps.chain(pairs.keys().cloned()) {
            let value = pairs.get(&key).map(Vec::as_slice);
            let shown = match pairs.get_key_value(&key) {
                Some(pair) => [Some(pair), None],
                None => [pairs.range(..key.clone()).next_back(), pairs.range(key.clone()..).next()],
            };
            let is_blank =
                shown.iter().flatten().any(|(key, value)| key.is_empty() || value.is_empty());
            let proof = view.prove(store.name(), &key);
            let unchecked = view.prove_unchecked(store.name(), &key).unwrap();
            let shown = shown.map(|pair| pair.map(|(key, value)| (key.clone(), value.clone())));
            assert_eq!(pairs_in(&unchecked), shown);
            if is_blank || pairs.is_empty() {
                assert_err!(proof, Error::Unprovable { .. });
            } else {
                assert_eq!(proof.unwrap(), unchecked);
                unchecked.verify(app_hash, store.name(), &key, value).unwrap();
                proved += 1;
            }
        }
    }
    proved
}

#[test]
fn every_key_and_gap_is_proved_at_retained_versions() {
    let (_dir, db, history) = chain(80);
    for version in [1, 20, 33, 60, 79] {
        let proved = prove_everything(&db.view_at(version).unwrap(), history.at(version).app_hash);
        assert!(proved > 20, "{proved} at version {version}");
    }
}

#[test]
fn proofs_hold_for_any_count_of_stores_and_the_last_versions() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().initial_version(u32::MAX - 17)).unwrap();
    for count in 1..=17 {
        let app_hash = commit(&mut db, |block| {
            let name = format!("store{count}");
            block.add_store(&name).unwrap();
            (1..=count).for_each(|key| block.set(&name, [key], "value").unwrap());
        });
        let keys: usize = (1..=usize::from(count)).sum();
        assert_eq!(prove_everything(&db.view(), app_hash), 2 * keys + usize::from(count));
    }
}

#[test]
fn what_ics23_cannot_prove_is_an_error_that_says_why() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["empty", "odd"])).unwrap();
    commit(&mut db, |block| {
        for (key, value) in [("", "1"), ("c", "2"), ("e", ""), ("g", "3")] {
            block.set("odd", key, value).unwrap();
        }
    });
    for (store, key, why) in [
        ("empty", "a", "the store is empty"),
        ("empty", "", "the key is empty"),
        ("odd", "", "the key is empty"),
        ("odd", "e", "value is empty"),
        ("odd", "a", "its neighbour"),
        ("odd", "d", "its neighbour"),
        ("odd", "f", "its neighbour"),
    ] {
        assert_err!(db.view().prove(store, key), Error::Unprovable { reason, .. } if reason.contains(why));
    }
    assert_err!(db.view().prove("other", "a"), Error::UnknownStore { .. });
    assert_eq!(prove_everything(&db.view(), db.app_hash()), 3);
}

#[test]
fn proof_holds_for_no_other_claim() {
    let dir = scratch();
    let mut db = Db::open(&dir, manual().stores(["a", "b"])).unwrap();
    let hash = commit(&mut db, |block| {
        ["b", "d", "f"].iter().for_each(|key| block.set("a", key, "1").unwrap())
    });
    let [present, absent, later] = ["d", "c", "e"].map(|key| db.view().prove("a", key).unwrap());
    // The neighbours of two gaps, which leave out the key between them.
    let mut spliced = absent.clone();
    let (Some(Kind::Nonexist(gap)), Some(Kind::Nonexist(next))) =
        (&mut spliced.key_proof.proof, later.key_proof.proof)
    else {
        panic!("both keys are absent")
    };
    gap.right = next.right;

    let one = Some(&b"1"[..]);
    for (proof, app_hash, store, key, value) in [
        (&present, Hash::EMPTY, "a", "d", one),
        (&present, hash, "b", "d", one),
        (&present, hash, "a", "b", one),
        (&present, hash, "a", "d", Some(&b"2"[..])),
        (&present, hash, "a", "d", None),
        (&absent, hash, "a", "c", one),
        (&absent, hash, "a", "d", None),
        (&absent, hash, "a", "e", None),
        (&absent, hash, "b", "c", None),
        (&spliced, hash, "a", "d", None),
    ] {
        assert_err!(proof.verify(app_hash, store, key, value), Error::InvalidProof { .. });
    }
}
