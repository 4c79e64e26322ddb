//! The hash of all stores: an RFC 6962 tree over their names and roots.

use snapshot_format::{Hash, wire::put_bytes};

use crate::sha::{Batch, Digest, Kernel, digest};

pub(super) const LEAF: u8 = 0;
pub(super) const INNER: u8 = 1;

/// `stores` are sorted by name.
pub(crate) fn app_hash<'a>(kernel: Kernel, stores: impl Iterator<Item = (&'a str, Hash)>) -> Hash {
    let mut level = store_leaves(kernel, stores);
    while level.len() > 1 {
        level = level_above(kernel, &level);
    }
    level.first().map_or(Hash::EMPTY, |&root| root.into())
}

pub(super) fn store_leaves<'a>(
    kernel: Kernel,
    stores: impl Iterator<Item = (&'a str, Hash)>,
) -> Vec<Digest> {
    let (mut batch, mut item) = (Batch::default(), Vec::new());
    for (name, root) in stores {
        item.clear();
        put_bytes(&mut item, name.as_bytes());
        put_bytes(&mut item, &digest(&[root.as_bytes()]));
        batch.push(kernel, &[&[LEAF], &item]);
    }
    batch.finish(kernel).to_vec()
}

/// Pairing from the left and carrying an odd one up splits at the largest power of two.
pub(super) fn level_above(kernel: Kernel, level: &[Digest]) -> Vec<Digest> {
    let (pairs, odd) = level.as_chunks::<2>();
    let mut batch = Batch::default();
    pairs.iter().for_each(|[left, right]| batch.push(kernel, &[&[INNER], left, right]));
    [batch.finish(kernel), odd].concat()
}
