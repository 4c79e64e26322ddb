//! The frozen samples of runs, with and without pages.

use memiavl::{Db, simulation::Simulation};

use super::{FROM_PAGES, count};
use crate::support::{history::History, *};

#[test]
fn runs_without_pages_serve_until_the_writer_has_replaced_them_newest_first() {
    let (simulation, history) = (Simulation::start(None), History::named("chain"));
    let (_scratch, dir) = unpacked("frozen/history-and-archive/database.tar.gz");
    let mut db = Db::open(&dir, manual().recent_versions(0)).unwrap();
    history.grow(&mut db, 73);
    let mut proved_versions = Vec::new();
    for step in 0.. {
        let has_ended = simulation.tasks().iter().all(|task| task.advance());
        let before = [FROM_PAGES, "old version read by the index"].map(|it| count(&simulation, it));
        let version = 1 + step * 7 % 72;
        let view = db.view_at(version).unwrap();
        history.at(version).check(&view);
        assert_eq!(count(&simulation, "old version read by the index"), before[1] + 1);
        let proof = view.prove("bank", "absent").unwrap();
        proof.verify(view.app_hash(), "bank", "absent", None).unwrap();
        proved_versions.extend((count(&simulation, FROM_PAGES) > before[0]).then_some(version));
        if has_ended {
            break;
        }
    }
    assert!(entries(dir.join("__history")).iter().all(|run| run.extension().is_some()));
    assert!(
        proved_versions[0] > 40 && proved_versions.iter().any(|&it| it < 20),
        "{proved_versions:?}"
    );
    assert_eq!(db.history_info().unwrap().blocks_without_proofs, 0);
    assert_verifies(&dir, db.app_hash());
}

#[test]
fn frozen_pages_give_the_stock_stores_proofs() {
    let (simulation, history) = (Simulation::start(None), History::named("chain"));
    let (_scratch, dir) = unpacked("frozen/pages/database.tar.gz");
    let report = memiavl::verify(&dir, read_only()).unwrap();
    assert!(report.is_ok() && report.warnings.is_empty(), "{report:?}");
    let db = Db::open(&dir, read_only().defer_replay(true)).unwrap();
    let stock = std::fs::read_to_string(testdata("chain-80-proofs.jsonl")).unwrap();
    for line in stock.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()) {
        let bytes = |text: &serde_json::Value| const_hex::decode(text.as_str().unwrap()).unwrap();
        let (store, key) = (line["store"].as_str().unwrap(), bytes(&line["key"]));
        let proof = db.view().prove(store, &key).unwrap();
        assert_eq!(proof.encode(), [0, 1].map(|op| bytes(&line["ops"][op]["data"])));
        for version in 1..80 {
            let view = db.view_at(version).unwrap();
            history.at(version).check(&view);
            view.prove_unchecked(store, &key).unwrap();
        }
    }
    assert_eq!(count(&simulation, FROM_PAGES), 24 * 80);
}
