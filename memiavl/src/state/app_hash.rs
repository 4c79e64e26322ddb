//! The hash of all stores: an RFC 6962 tree over their names and roots.

use std::{cell::Cell, sync::Arc};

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

/// The tree of the last app hash that a thread has made for a block.
#[derive(Default)]
struct LastTree {
    stores: Vec<(Arc<str>, Hash)>,
    /// From the leaves up.
    levels: Vec<Vec<Digest>>,
}

thread_local! {
    static LAST_TREE: Cell<LastTree> = Cell::default();
}

/// The same as [`app_hash`]. It hashes only what differs from the last call.
pub(super) fn next_app_hash<'a>(
    kernel: Kernel,
    stores: impl ExactSizeIterator<Item = (&'a Arc<str>, Hash)>,
) -> Hash {
    let (mut last, count) = (LAST_TREE.take(), stores.len());
    if last.stores.len() != count {
        last = LastTree::default();
        let lens = std::iter::successors(Some(count), |&len| (len > 1).then(|| len.div_ceil(2)));
        last.levels.extend(lens.map(|len| vec![[0; 32]; len]));
    }
    let mut changed = Vec::with_capacity(count);
    for (position, (name, root)) in stores.enumerate() {
        match last.stores.get_mut(position) {
            Some(known) if known.1 == root && Arc::ptr_eq(&known.0, name) => continue,
            Some(known) => *known = (name.clone(), root),
            None => last.stores.push((name.clone(), root)),
        }
        changed.push(position);
    }
    let named = changed.iter().map(|&at| (&*last.stores[at].0, last.stores[at].1));
    let mut digests = store_leaves(kernel, named);
    for level in &mut last.levels {
        changed.iter().zip(&digests).for_each(|(&at, digest)| level[at] = *digest);
        changed.iter_mut().for_each(|at| *at /= 2);
        changed.dedup();
        digests.clear();
        digests.extend(changed.iter().flat_map(|at| &level[2 * at..level.len().min(2 * at + 2)]));
        digests = level_above(kernel, &digests);
    }
    let root = last.levels.last().and_then(|top| top.first()).map(|&root| root.into());
    LAST_TREE.set(last);
    root.unwrap_or(Hash::EMPTY)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn next_app_hash_is_the_app_hash_whatever_has_changed() {
        let (mut rng, mut stores) = (fastrand::Rng::with_seed(1), Vec::<(Arc<str>, Hash)>::new());
        for _ in 0..3000 {
            let root = |rng: &mut fastrand::Rng| Hash::from([rng.u8(..3); 32]);
            if rng.u8(..8) == 0 {
                stores.resize_with(rng.usize(..20), || ("new".into(), Hash::EMPTY));
            }
            for store in &mut stores {
                match rng.u8(..10) {
                    0 => store.0 = rng.u8(..).to_string().into(),
                    1 | 2 => store.1 = root(&mut rng),
                    _ => {}
                }
            }
            let kernel = Kernel::detect();
            let expected = app_hash(kernel, stores.iter().map(|(name, root)| (&**name, *root)));
            assert_eq!(next_app_hash(kernel, stores.iter().map(|it| (&it.0, it.1))), expected);
        }
    }
}
