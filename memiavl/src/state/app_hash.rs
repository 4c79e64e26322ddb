//! The hash of all stores: an RFC 6962 tree over their names and roots.

use snapshot_format::{Hash, wire::put_bytes};

use crate::sha::{Digest, Kernel};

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
    let (names, roots): (Vec<_>, Vec<_>) = stores.unzip();
    let roots = kernel.digest_all(roots.iter().map(|root| &root.as_bytes()[..]));
    let (mut items, mut ends) = (Vec::with_capacity(64 * names.len()), vec![0]);
    for (name, root) in names.iter().zip(&roots) {
        items.push(LEAF);
        put_bytes(&mut items, name.as_bytes());
        put_bytes(&mut items, root);
        ends.push(items.len());
    }
    kernel.digest_all(ends.array_windows().map(|&[start, end]| &items[start..end]))
}

/// Pairing from the left and carrying an odd one up splits at the largest power of two.
pub(super) fn level_above(kernel: Kernel, level: &[Digest]) -> Vec<Digest> {
    let (pairs, odd) = level.as_chunks::<2>();
    let mut messages = vec![[INNER; 65]; pairs.len()];
    for (message, pair) in messages.iter_mut().zip(pairs) {
        message[1..].copy_from_slice(pair.as_flattened());
    }
    let mut above = kernel.digest_all(messages.iter().map(|message| &message[..]));
    above.extend(odd);
    above
}
