//! The damaged and half-written directories that scenarios start from.

use std::{fs, path::Path, sync::Arc};

use memiavl::Db;

use crate::{
    chains,
    judge::plain,
    run::{Promise, database_in},
    support::{self, FULL, INCREMENTAL, edit, segments, snapshot_dir, trees::Trees},
};

pub fn before_gap(root: &Path) -> Promise {
    let (dir, all) = (database_in(root), Trees::all());
    all[0].import(&dir, plain().archive(true)).unwrap();
    let mut db = Db::open(&dir, plain().log_segment_bytes(400)).unwrap();
    for [before, after] in all[..4].array_windows() {
        db.commit(after.block_after(before, &db)).unwrap();
    }
    Promise { states: vec![all[3].state()], ..Promise::default() }
}

/// One segment has the blocks on both sides of the newest snapshot.
pub fn damaged_live_log(root: &Path) -> Promise {
    let dir = database_in(root);
    let mut db = Db::open(&dir, chains::archive_options().log_segment_bytes(1 << 20)).unwrap();
    let latest = chains::grow(&mut db, 12, &[(10, FULL)]).pop_last().unwrap();
    db.close().unwrap();
    flip(&segments(&dir)[0]);
    to_be_repaired(&dir, latest, &[&segments(&dir)[0]])
}

pub fn go_with_short_log(root: &Path) -> Promise {
    let db = database_in(root);
    let truth = chains::go(&db);
    edit(&segments(&db)[0], |log| {
        let len = prost::decode_length_delimiter(&log[..]).unwrap();
        log.truncate(prost::length_delimiter_len(len) + len);
    });
    Promise { is_damaged: false, ..to_be_repaired(&db, (8, truth[&8]), &[&segments(&db)[0]]) }
}

pub fn damaged_archive(root: &Path) -> Promise {
    let db = database_in(root);
    let latest = chains::archive(&db).pop_last().unwrap();
    let packed = &support::entries(db.join("__archive"))[3];
    flip(packed);
    to_be_repaired(&db, latest, &[packed])
}

/// Go has died while it cut the first entries off its log.
pub fn go_truncating(root: &Path) -> Promise {
    let db = database_in(root);
    let latest = chains::go(&db).pop_last().unwrap();
    let first = &segments(&db)[0];
    let index: u64 = first.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let bytes = fs::read(first).unwrap();
    let mut rest = &bytes[..];
    for _ in index..5 {
        let len = prost::decode_length_delimiter(&mut rest).unwrap();
        rest = &rest[len..];
    }
    fs::write(first.with_file_name(format!("{:020}.START", index.max(5))), rest).unwrap();
    Promise { states: vec![latest], ..Promise::default() }
}

pub fn flip(path: impl AsRef<Path>) {
    edit(path, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 4;
    });
}

pub fn doubtful_index(root: &Path) -> Promise {
    let latest = chains::one_chain(&database_in(root)).pop_last().unwrap();
    let store = snapshot_dir(database_in(root), 105).join("bank");
    fs::remove_file(store.join("checksums")).unwrap();
    flip(store.join("index"));
    Promise { states: vec![latest], ..Promise::default() }
}

fn to_be_repaired(db: &Path, state: crate::run::State, doomed: &[&Path]) -> Promise {
    let kept = |path: &&Path| (path.strip_prefix(db).unwrap().to_owned(), fs::read(path).unwrap());
    let to_keep = Arc::new(doomed.iter().map(kept).collect());
    Promise { states: vec![state], is_damaged: true, to_keep, ..Promise::default() }
}

pub fn damaged_snapshots(root: &Path) -> Promise {
    let db = database_in(root);
    let latest = chains::two_chains(&db).pop_last().unwrap();
    let file = |version, name| snapshot_dir(&db, version).join(name);
    let doomed = [file(110, "__metadata"), file(125, "bank/kvs"), file(120, "notes/todo")];
    fs::create_dir(file(120, "notes")).unwrap();
    fs::write(&doomed[2], "a stray directory").unwrap();
    let derivable =
        [db.join("__control"), file(120, "bank/index"), file(115, "incremental_metadata")];
    doomed.iter().chain(&derivable).for_each(flip);
    to_be_repaired(&db, latest, &doomed.each_ref().map(|path| path.as_path()))
}

pub fn lost_snapshots(root: &Path) -> Promise {
    let db = database_in(root);
    let latest = chains::young(&db).pop_last().unwrap();
    fs::remove_dir_all(snapshot_dir(&db, 0)).unwrap();
    to_be_repaired(&db, latest, &[])
}

pub fn damaged_log(root: &Path) -> Promise {
    let db = database_in(root);
    let truth = chains::two_chains(&db);
    let log = segments(&db);
    let (early, late) = (&log[2], &log[log.len() - 2]);
    flip(early);
    edit(late, |bytes| *bytes.last_mut().unwrap() ^= 1);
    let next: u32 = log[log.len() - 1].file_name().unwrap().to_str().unwrap().parse().unwrap();
    let good = chains::FIRST + next - 3;
    to_be_repaired(&db, (good, truth[&good]), &[early, late, &log[log.len() - 1]])
}

pub fn damaged_base(root: &Path) -> Promise {
    let db = database_in(root);
    // Its log is pruned. From the first block on, a repair would replay all versions instead.
    let options = chains::options().incremental_trees([""; 0]);
    let snapshots = [(5, FULL), (10, INCREMENTAL), (15, INCREMENTAL)];
    let latest =
        chains::grow(&mut Db::open(&db, options).unwrap(), 20, &snapshots).pop_last().unwrap();
    // The old root, which no later version reaches.
    let nodes = snapshot_dir(&db, 105).join("bank/nodes");
    edit(&nodes, |bytes| *bytes.last_mut().unwrap() ^= 1);
    to_be_repaired(&db, latest, &[&nodes])
}
