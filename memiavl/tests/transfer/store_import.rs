//! A first version from the node streams of its stores.

use std::io::Read;

use memiavl::{Db, Error, Hash, StoreImport};

use crate::assert_err;
use crate::support::{
    naive::{Tree, stream_node},
    trees::Trees,
    *,
};

struct Unread;

impl Read for Unread {
    fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
        Err(std::io::Error::other("it was read"))
    }
}

#[test]
fn stores_that_come_side_by_side_make_a_database() {
    let (dir, trees) = (scratch(), &Trees::all()[9]);
    let import = StoreImport::begin(&dir, trees.version, manual()).unwrap();
    std::thread::scope(|scope| {
        for name in trees.stores.keys() {
            let tree = &trees.stores[name];
            let (import, root, nodes) =
                (&import, tree.root_hash(), tree.nodes_after(&Tree::default()));
            scope.spawn(move || import.add_store(name, root, &nodes[..]).unwrap());
        }
    });
    assert_err!(StoreImport::begin(&dir, trees.version, manual()), Error::Locked { .. });
    assert_err!(trees.add_to(&import, "bank"), Error::StoreExists { .. });
    assert!(!Db::exists(&dir).unwrap());
    import.finish(trees.state().1).unwrap();

    trees.check(&Db::open(&dir, read_only()).unwrap().view());
    assert_verifies(&dir, trees.state().1);
    assert!(!dir.path().join("__imported-tmp").exists());
    assert_err!(StoreImport::begin(&dir, trees.version, manual()), Error::NotEmpty { .. });
}

#[test]
fn only_a_finished_store_of_the_same_version_and_root_is_kept() {
    let (dir, all) = (scratch(), Trees::all());
    let (trees, root) = (&all[0], all[0].stores["bank"].root_hash());
    let is_kept = |version, root| {
        let import = StoreImport::begin(&dir, trees.version, manual()).unwrap();
        trees.add_to(&import, "bank").unwrap();
        assert_err!(import.finish(trees.state().1), Error::AppHashMismatch { .. });
        let import = StoreImport::begin(&dir, version, manual()).unwrap();
        import.add_store("bank", root, Unread).is_ok()
    };
    assert!(!is_kept(trees.version + 1, root) && !is_kept(trees.version, Hash::EMPTY));
    assert!(is_kept(trees.version, root));

    // A store that this attempt does not name is no part of the result.
    let mut without_bank = trees.clone();
    without_bank.stores.remove("bank");
    without_bank.import(dir.path(), manual()).unwrap();
    assert!(!snapshot_dir(&dir, trees.version).join("bank").exists());
    assert_verifies(&dir, without_bank.state().1);
}

#[test]
fn bad_stream_names_its_store_and_can_be_replaced_by_a_good_one() {
    let (dir, trees) = (scratch(), &Trees::all()[0]);
    assert_err!(StoreImport::begin(&dir, 0, manual()), Error::InvalidOptions { .. });
    let import = StoreImport::begin(&dir, trees.version, manual()).unwrap();
    let (root, good) =
        (trees.stores["bank"].root_hash(), trees.stores["bank"].nodes_after(&Tree::default()));
    for (nodes, flaw) in [
        (good[..good.len() - 1].to_vec(), "cut short"),
        (Vec::new(), "its root is e3b0"),
        (stream_node(0, 1, &[b"key"]), "no subtree to keep"),
        (stream_node(1, u64::MAX, &[b"key", b""]), "outside 1 to 11"),
        (stream_node(2, 1, &[b"key"]), "without two children"),
    ] {
        let error = import.add_store("bank", root, &nodes[..]).unwrap_err().to_string();
        assert!(error.contains("store \"bank\"") && error.contains(flaw), "{error}");
    }
    assert_err!(import.add_store("../bank", root, &good[..]), Error::InvalidStoreName { .. });
    trees.stores.keys().for_each(|name| trees.add_to(&import, name).unwrap());
    import.finish(trees.state().1).unwrap();
    assert_verifies(&dir, trees.state().1);
}
