//! Pulls by the log, from mirrors that tell the truth.

use std::{
    fs,
    sync::mpsc,
    time::{Duration, UNIX_EPOCH},
};

use memiavl::{BackupStore, Db, Error, Expiry, Hash, Options, PullOptions, Stage};

use crate::{
    mirror::Mirror,
    s3_server::S3Server,
    support::{Node, contents},
    web_server::Answer,
};

fn quickly() -> PullOptions {
    PullOptions::default().interval(Duration::from_millis(1))
}

#[test]
fn copy_with_other_snapshots_gets_every_version_from_each_kind_of_url() {
    let (mut mirror, server) = (Mirror::of(Node::with_chain(1)), S3Server::start());
    let s3 = BackupStore::with_settings(S3Server::URL, server.settings(1)).unwrap();
    let copies = [(); 3].map(|()| mirror.node.restored());
    let mut block = mirror.node.db.fork();
    block.rename_store("acc", "accounts").unwrap();
    block.add_store("acc").unwrap();
    block.delete_store("empty").unwrap();
    block.remove("bank", "absent").unwrap();
    block.set_time(UNIX_EPOCH + Duration::from_secs(7));
    mirror.node.hashes.insert(24, mirror.node.db.commit(block).unwrap().app_hash);
    mirror.node.commit(3).incremental().commit(3).back_up(&s3);
    mirror.back_up();
    for (store, copy) in [&mirror.web, &mirror.vault.store, &s3].into_iter().zip(&copies) {
        let pull = |options| store.pull(copy, PullOptions::default(), options).unwrap();
        let report = pull(Options::default().at_version(25));
        assert_eq!((report.previous_version, report.version, report.mirror_version), (23, 25, 30));
        let report = pull(Options::default());
        assert_eq!((report.app_hash, report.snapshot), (mirror.node.db.app_hash(), None));
        assert_eq!(pull(Options::default()).previous_version, 30);
        mirror.node.assert_has(copy, 23, 30);
        let time = Db::open(copy, Options::default()).unwrap().view_at(24).unwrap().time();
        assert_eq!(time.unwrap(), Some(UNIX_EPOCH + Duration::from_secs(7)));
    }
    assert!(mirror.server.take_requests().iter().all(|(name, _)| !name.starts_with("files/")));
}

#[test]
fn empty_database_gets_the_chain_from_its_first_version() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().initial_version(70)));
    mirror.node.commit(5).back_up(&mirror.vault.store);
    let copy = tempfile::tempdir().unwrap();
    Db::open(&copy, Options::default().create_if_missing(true)).unwrap();
    let confirmed =
        mirror.web.pull(&copy, quickly().app_hash(mirror.node.db.app_hash()), Options::default());
    assert!(confirmed.unwrap_err().to_string().contains("`memiavl restore` takes an app hash"));
    mirror.pull(&copy).unwrap();
    mirror.node.assert_has(&copy, 70, 74);
}

#[test]
fn pull_with_an_app_hash_prunes_when_it_has_succeeded() {
    let mut mirror = Mirror::of(Node::new(1));
    let copy = mirror.node.commit(1).restored();
    mirror.node.commit(19).back_up(&mirror.vault.store);
    let options = Options::default()
        .threads(false)
        .incremental_interval(2)
        .keep_recent(0)
        .log_segment_bytes(1);
    mirror.web.pull(&copy, quickly().app_hash(mirror.node.db.app_hash()), options).unwrap();
    let earliest = Db::open(&copy, Options::default().read_only(true)).unwrap().earliest_version();
    assert!(earliest.unwrap() > 1);
}

#[test]
fn blocks_that_the_node_has_pruned_come_from_earlier_backups_up_to_a_limit() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    let copies = [(); 2].map(|()| mirror.node.commit(1).full().restored());
    let newest_only = memiavl::BackupOptions::default().newest_only(true);
    let mut step = || {
        mirror.node.commit(1);
        mirror.vault.store.backup(&mirror.node.dir, newest_only, Options::default()).unwrap();
        mirror.node.incremental();
    };
    (0..65).for_each(|_| step());
    let keeping = Options::default().keep_versions(1000);
    assert_eq!(mirror.web.pull(&copies[1], quickly(), keeping.clone()).unwrap().snapshot, None);
    mirror.node.assert_has(&copies[1], 2, 67);

    let third = tempfile::tempdir().unwrap();
    mirror.web.restore(None, &third, None, Options::default().at_version(2)).unwrap();
    mirror.node.commit(1);
    mirror.vault.store.backup(&mirror.node.dir, newest_only, Options::default()).unwrap();
    assert_eq!(mirror.web.pull(&third, quickly(), keeping).unwrap().snapshot, Some(67));
}

#[test]
fn follower_fetches_only_the_head_and_the_new_block_and_rides_out_an_outage() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let (copy, mut publisher) =
        (mirror.node.restored(), mirror.node.publisher(&mirror.vault.store));
    mirror.node.publish(&mut publisher);
    let mut puller =
        mirror.web.puller(&copy, quickly(), Options::default().at_version(64)).unwrap();
    assert_eq!(puller.pull_next().unwrap().unwrap().version, 23);
    let mut reader = Db::open(&copy, Options::default().read_only(true)).unwrap();
    for version in 24..=63 {
        mirror.server.take_requests();
        mirror.node.commit(1).publish(&mut publisher);
        let report = puller.pull_next().unwrap().unwrap();
        let requests = mirror.server.take_requests();
        let [(head, head_len), (block, len)] = &requests[..] else { panic!("{requests:?}") };
        assert!(head == "head" && block.starts_with(&format!("tail/{version:010}-{version:010}")));
        assert_eq!(report.downloaded_bytes, (head_len + len) as u64);
        assert_eq!((reader.catch_up().unwrap(), reader.app_hash()), (version, report.app_hash));
    }

    // More failures than one request has attempts, and then a block that the mirror has yet to copy.
    let mut statuses = vec![404, 200, 403, 503, 503, 503, 503];
    mirror.server.answer(move |_| {
        statuses.pop().filter(|&it| it != 200).map_or(Answer::File, Answer::Status)
    });
    mirror.node.commit(2).publish(&mut publisher);
    assert_eq!(puller.pull_next().unwrap().unwrap().version, 64);
    assert_eq!(puller.pull_next().unwrap(), None);
    puller.close().unwrap();
    mirror.node.assert_has(&copy, 23, 64);
}

#[test]
fn diverged_database_is_named_with_the_last_common_version_and_rewinds_if_it_may() {
    for (common, own, theirs) in [(20, 30, 35), (29, 30, 30), (3, 30, 25), (1, 30, 31)] {
        let mut mirror = Mirror::of(Node::new(1));
        let copy = mirror.node.commit(1).restored();
        mirror.node.commit(own - 1).back_up(&mirror.vault.store);
        mirror.pull(&copy).unwrap();
        mirror.node.db.rollback(common).unwrap();
        mirror.node.commit((theirs - common) as usize).back_up(&mirror.vault.store);

        for app_hash in [None, Some(mirror.node.db.app_hash())] {
            let error = mirror
                .web
                .pull(&copy, quickly().app_hash(app_hash), Options::default())
                .unwrap_err();
            assert!(
                matches!(error, Error::Diverged { last_common, .. } if last_common == Some(common)),
                "{error}"
            );
            assert!(
                error.to_string().contains(&format!("rollback` to version {common},")),
                "{error}"
            );
        }
        let mistaken = quickly().rewind(true).app_hash(Hash::EMPTY);
        mirror
            .web
            .pull(&copy, mistaken, Options::default().at_version(theirs.max(31) - 1))
            .unwrap_err();
        assert_eq!(Db::open(&copy, Options::default()).unwrap().version(), 30);
        let confirmed =
            quickly().rewind(true).app_hash((common > 3).then(|| mirror.node.db.app_hash()));
        let report = mirror.web.pull(&copy, confirmed, Options::default()).unwrap();
        assert_eq!(report.rolled_back_to, Some(common));
        mirror.node.assert_has(&copy, 1, theirs);
    }
}

#[test]
fn abandoned_block_is_found_even_if_the_next_one_overwrites_its_changes() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copies = [(); 3].map(|()| mirror.node.restored());
    mirror.node.pay("abandoned").back_up(&mirror.vault.store);
    copies[..2].iter().for_each(|copy| _ = mirror.pull(copy).unwrap());
    let mut follower =
        mirror.web.puller(&copies[2], quickly().rewind(true), Options::default()).unwrap();
    follower.pull_next().unwrap();
    mirror.node.db.rollback(23).unwrap();
    mirror.node.pay("true").pay("later").back_up(&mirror.vault.store);

    for (copy, app_hash) in copies.iter().zip([None, Some(mirror.node.db.app_hash())]) {
        let pull = quickly().app_hash(app_hash);
        let refused = mirror.web.pull(copy, pull, Options::default());
        assert!(matches!(refused, Err(Error::Diverged { last_common: Some(23), .. })));
        mirror.web.pull(copy, pull.rewind(true), Options::default()).unwrap();
    }
    assert_eq!(follower.pull_next().unwrap().unwrap().rolled_back_to, Some(23));
    follower.close().unwrap();
    copies.iter().for_each(|copy| mirror.node.assert_has(copy, 23, 25));
}

#[test]
fn range_that_has_the_databases_version_and_the_next_is_downloaded_once() {
    let mut mirror = Mirror::of(Node::new(1));
    let copies = [(); 2].map(|()| mirror.node.pay("early").restored());
    mirror.node.pay("late").back_up(&mirror.vault.store);
    for (copy, app_hash) in copies.iter().zip([None, Some(mirror.node.db.app_hash())]) {
        mirror.web.pull(copy, quickly().app_hash(app_hash), Options::default()).unwrap();
        let requests = mirror.server.take_requests();
        assert_eq!(requests.iter().filter(|(name, _)| name.starts_with("log/")).count(), 1);
    }
}

#[test]
fn follower_of_single_backups_downloads_no_block_that_it_has() {
    let mut mirror = Mirror::of(Node::new(1));
    mirror.node.commit_values(1, 1 << 20);
    let copy = mirror.node.full().restored();
    let mut puller = mirror.web.puller(&copy, quickly(), Options::default()).unwrap();
    for _ in 0..3 {
        mirror.node.commit_values(1, 1 << 20);
        mirror.back_up();
        assert!(puller.pull_next().unwrap().unwrap().downloaded_bytes < 3 << 19);
    }
}

#[test]
fn catalog_that_is_older_than_the_head_is_read_again_up_to_a_limit() {
    let mut mirror = Mirror::of(Node::with(1, Options::default().keep_recent(0)));
    let copy = mirror.node.commit(1).full().restored();
    mirror.back_up();
    let old = fs::read(mirror.vault.dir.path().join("catalog")).unwrap();
    mirror.node.commit(3).back_up(&mirror.vault.store);
    let newest_only = memiavl::BackupOptions::default().newest_only(true);
    mirror.vault.store.backup(&mirror.node.full().dir, newest_only, Options::default()).unwrap();
    for (times, version) in [(5, None), (4, Some(4))] {
        let mut cached = vec![old.clone(); times];
        mirror.server.answer(move |name| {
            cached.pop_if(|_| name == "catalog").map_or(Answer::File, Answer::Bytes)
        });
        let pulled = mirror.web.pull(&copy, quickly().blocks_only(true), Options::default());
        assert_eq!(pulled.ok().map(|it| it.version), version);
    }
}

#[test]
fn database_of_another_chain_is_refused_even_if_it_may_rewind() {
    let (mut mirror, other) = (Mirror::of(Node::with_chain(1)), Node::with_chain(2));
    let copy = other.restored();
    mirror.node.commit(5).full();
    for back_up in [Mirror::back_up, Mirror::back_up_without_history] {
        back_up(&mirror);
        let error = mirror.web.pull(&copy, quickly().rewind(true), Options::default()).unwrap_err();
        assert!(matches!(error, Error::Diverged { last_common: None, .. }), "{error}");
        other.assert_has(&copy, 23, 23);
    }
}

#[test]
fn follower_that_may_rewind_follows_a_rollback_and_no_head_from_before_it() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let (copy, mut publisher) =
        (mirror.node.restored(), mirror.node.publisher(&mirror.vault.store));
    let mut puller = mirror.web.puller(&copy, quickly().rewind(true), Options::default()).unwrap();
    mirror.node.commit(7).publish(&mut publisher);
    assert_eq!(puller.pull_next().unwrap().unwrap().version, 30);

    let mut old_heads = vec![fs::read(mirror.vault.dir.path().join("head")).unwrap(); 40];
    mirror.node.db.rollback(26).unwrap();
    mirror.node.publish(&mut publisher);
    assert_eq!(puller.pull_next().unwrap().unwrap().rolled_back_to, Some(26));
    mirror.server.answer(move |_| old_heads.pop().map_or(Answer::File, Answer::Bytes));
    mirror.node.commit(1).publish(&mut publisher);
    assert_eq!(puller.pull_next().unwrap().unwrap().app_hash, mirror.node.db.app_hash());
}

#[test]
fn follower_goes_on_with_a_mirror_that_has_begun_anew() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    mirror.back_up();
    mirror.node.commit(1).db.rollback(23).unwrap();
    mirror.back_up();
    let mut puller = mirror.web.puller(&copy, quickly(), Options::default()).unwrap();
    puller.pull_next().unwrap();

    fs::remove_dir_all(&mirror.vault.dir).unwrap();
    Node::with_chain(1).commit(2).back_up(&mirror.vault.store);
    mirror.server.take_requests();
    assert_eq!(puller.pull_next().unwrap().unwrap().version, 25);
    assert_eq!(mirror.server.take_requests().iter().filter(|(name, _)| name == "head").count(), 41);
}

#[test]
fn blocks_of_an_abandoned_fork_are_not_taken_from_an_earlier_backup() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let (copy, mut forked) = (mirror.node.restored(), Node::with_chain(1));
    forked.commit_values(1, 1);
    forked.commit(5).back_up(&mirror.vault.store);
    let restored = mirror.node.commit(3).restored();
    mirror.vault.store.backup(&restored, Default::default(), Options::default()).unwrap();
    assert_eq!(mirror.pull(&copy).unwrap().snapshot, Some(26));
    mirror.node.assert_has(&copy, 26, 26);
}

#[test]
fn what_cannot_be_pulled_is_refused_and_changes_nothing() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    Db::open(&copy, Options::default()).unwrap().finish_history().unwrap();
    let refusal = |mirror: &Mirror, options| {
        let error = mirror.web.pull(&copy, quickly(), options).unwrap_err().to_string();
        mirror.node.assert_has(&copy, 23, 23);
        error
    };
    assert!(refusal(&mirror, Options::default()).contains("run `memiavl backup` once more"));
    let older = Options::default().at_version(21);
    mirror.vault.store.backup(&mirror.node.dir, Default::default(), older.clone()).unwrap();
    assert!(refusal(&mirror, Options::default()).contains("it is stale: it has version 21"));
    assert!(refusal(&mirror, older).contains("only moves forward"));
    mirror.node.commit(1).back_up(&mirror.vault.store);
    assert!(refusal(&mirror, Options::default().at_version(25)).contains("no version 25 yet"));

    let before = contents(mirror.vault.dir.path());
    assert!(
        mirror.web.expire(&Expiry::KeepLast(1)).unwrap_err().to_string().contains("only be read")
    );
    assert_eq!(contents(mirror.vault.dir.path()), before);
    assert!(matches!(mirror.pull(&mirror.node.dir), Err(Error::Locked { .. })));
    let v0 = tempfile::tempdir().unwrap();
    let options = Options::default().create_if_missing(true).iavl_rules(memiavl::IavlRules::V0);
    Db::open(&v0, options).and_then(|mut db| db.commit(db.fork())).unwrap();
    assert!(mirror.pull(&v0).unwrap_err().to_string().contains("rules of iavl v1"));
}

#[test]
fn long_log_is_indexed_later_and_a_pull_that_is_cut_short_keeps_its_blocks() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    (0..5).for_each(|_| mirror.node.commit_values(17, 1 << 20));
    mirror.back_up();
    mirror.server.answer(|name| {
        if name.contains("-0000000028-") { Answer::Status(403) } else { Answer::File }
    });
    assert!(matches!(mirror.pull(&copy), Err(Error::BackupStore { .. })));
    mirror.node.assert_has(&copy, 23, 27);
    let reader = Db::open(&copy, Options::default().read_only(true)).unwrap();
    assert!(reader.history_info().unwrap().unindexed_blocks > 0);

    mirror.server.answer(|_| Answer::File);
    mirror.server.take_requests();
    mirror.pull(&copy).unwrap();
    // The last block that it has tells whether it is the mirror's.
    let requests = mirror.server.take_requests();
    let ranges = requests.iter().filter_map(|(name, _)| name.strip_prefix("log/00000000"));
    assert_eq!(Vec::from_iter(ranges.map(|name| &name[..2])), ["27", "28"]);
    let mut db = Db::open(&copy, Options::default()).unwrap();
    db.finish_history().unwrap();
    assert_eq!(db.history_info().unwrap().blocks_without_proofs, 0);
}

#[test]
fn follower_indexes_a_long_log_without_waiting_for_another_block() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copy = mirror.node.restored();
    (0..3).for_each(|_| mirror.node.commit_values(3, 1 << 20));
    mirror.back_up();
    let mut puller = mirror.web.puller(&copy, quickly(), Options::default()).unwrap();
    assert_eq!(puller.pull_next().unwrap().unwrap().version, 26);
    let is_indexed = || {
        std::thread::sleep(Duration::from_millis(50));
        let reader = Db::open(&copy, Options::default().read_only(true)).unwrap();
        reader.history_info().unwrap().unindexed_blocks == 0
    };
    assert!((0..2400).any(|_| is_indexed()));
}

#[test]
fn progress_reaches_the_total_by_the_log_and_by_a_snapshot() {
    let mut mirror = Mirror::of(Node::with_chain(1));
    let copies = [(); 3].map(|()| mirror.node.restored());
    mirror.node.commit(5).incremental().back_up(&mirror.vault.store);
    let finished_stages = |copy, pull| {
        let (sender, reports) = mpsc::channel();
        let options = Options::default().on_progress(move |progress| _ = sender.send(progress));
        mirror.web.pull(copy, pull, options).unwrap();
        let finished = reports.try_iter().filter(|it| it.total > 0 && it.done == it.total);
        Vec::from_iter(finished.map(|it| it.stage))
    };
    assert!(finished_stages(&copies[0], quickly()).contains(&Stage::Downloading));
    let confirmed = finished_stages(&copies[1], quickly().app_hash(mirror.node.db.app_hash()));
    assert!(confirmed.contains(&Stage::Downloading) && confirmed.contains(&Stage::Replaying));
    mirror.back_up_without_history();
    assert!(finished_stages(&copies[2], quickly()).contains(&Stage::Downloading));
}
