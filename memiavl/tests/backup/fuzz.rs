//! Restores from mutated manifests, and from objects that inflate too far.

use std::fs;

use memiavl::{Error, Options};

use crate::{
    mutation::{fuzz, mutated},
    support::{Node, Vault, names, restore},
};

#[test]
fn fuzz_manifest_restores_a_state_that_existed_or_nothing() {
    let (mut node, vault) = (Node::new(1), Vault::new());
    node.commit(2).full().commit(2).incremental().commit(2);
    let manifest = vault.manifest(&node.back_up(&vault.store).id);
    let original = fs::read(&manifest).unwrap();
    fuzz(200, |random| {
        // A forger can mend the checksum.
        let mut bytes = mutated(&original[..original.len() - 4], random);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        fs::write(&manifest, bytes).unwrap();
        assert_eq!(vault.store.list().unwrap().len(), 1);
        let version = random.bool().then(|| random.u32(1..=6));
        let Ok(report) = restore(&vault.store, None, version) else { return false };
        assert_eq!(report.version, version.unwrap_or(report.version));
        assert_eq!(report.app_hash, node.hashes[&report.version]);
        true
    });
}

#[test]
fn backup_that_inflates_too_far_is_refused_unless_the_limit_is_raised() {
    let (mut node, vault, target) = (Node::new(1), Vault::new(), tempfile::tempdir().unwrap());
    let mut block = node.db.fork();
    (0..130).for_each(|_| block.set("bank", "zeros", vec![0; 1 << 20]).unwrap());
    let app_hash = node.db.commit(block).unwrap().app_hash;
    node.back_up(&vault.store);

    let error = vault.store.restore(None, &target, None, Options::default()).unwrap_err();
    assert!(matches!(error, Error::Limit { max: 200, .. }), "{error}");
    assert_eq!(names(target.path()), [""; 0]);
    let raised = Options::default().max_decompression_ratio(0);
    vault.store.restore(None, &target, Some(app_hash), raised).unwrap();
}
