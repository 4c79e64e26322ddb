//! Sorts the edits of a branch out to its two sides.
//!
//! The routing key is the first key of the right side. When that is removed, the next one takes its
//! place, and a key between the two then belongs on the left.

use std::ops::RangeInclusive;

use super::batch::{Edit, key_head};
use crate::{
    error::BoxResult,
    layer::{LentPairs, MAX_DEPTH, NodeRef, Nodes, Stack},
    simulation::{self, Threshold},
};

/// How many keys a moving boundary knows at the start.
const KNOWN_KEYS: Threshold<usize> = Threshold::new("keys of a boundary", 8, 3);
/// How many edits ahead a key is loaded.
const PRELOAD_AHEAD: usize = 24;

/// The first keys of the right side, in order and without a gap. There is always one.
///
/// If that one is removed, the boundary stays where it is. A key that goes right and should not
/// have then becomes the first there, which is how the split finds out.
pub(super) struct Boundary<'a>(Vec<&'a [u8]>);

/// Most keys differ in their first bytes, and for those this calls no function.
#[inline(always)]
fn is_before(a: &[u8], b: &[u8]) -> bool {
    match (a.first_chunk(), b.first_chunk()) {
        (Some(&a), Some(&b)) if a != b => u128::from_be_bytes(a) < u128::from_be_bytes(b),
        _ => a < b,
    }
}

impl<'a> Boundary<'a> {
    /// For so few edits that the routing key is unlikely to be among them.
    pub(super) fn fixed(routing_key: &'a [u8]) -> Self {
        Self(vec![routing_key])
    }

    pub(super) fn moving(layers: &'a Stack, right: NodeRef) -> BoxResult<Self> {
        let (mut keys, mut pending) = (Vec::new(), vec![right]);
        while keys.len() < KNOWN_KEYS.get()
            && let Some(node) = pending.pop()
        {
            if node.is_leaf() {
                keys.push(layers.key(node)?);
            } else if pending.len() > MAX_DEPTH {
                return Err(layers.in_cycle(node));
            } else {
                pending.extend(layers.branch(node)?.children.into_iter().rev());
            }
        }
        Ok(Self(keys))
    }

    /// An edit with another head is outside the known keys.
    #[inline(always)]
    fn heads(&self) -> RangeInclusive<u64> {
        let head = |key: Option<&&[u8]>| key.map_or(0, |key| key_head(key));
        head(self.0.first())..=head(self.0.last())
    }

    #[inline(always)]
    fn goes_left(&mut self, edit: &Edit<'a>) -> bool {
        let keys = &mut self.0;
        let (&[first, ..], &[.., last]) = (&keys[..], &keys[..]) else { return false };
        if is_before(edit.key, first) {
            return true;
        }
        if keys.len() > 1 && !is_before(last, edit.key) {
            self.follow(edit);
        }
        false
    }

    #[cold]
    fn follow(&mut self, edit: &Edit<'a>) {
        match (self.0.binary_search(&edit.key), edit.is_removal()) {
            (Ok(position), true) => {
                simulation::note("boundary of a split moved");
                self.0.remove(position);
            }
            (Err(position), false) => {
                self.0.insert(position, edit.key);
                self.0.truncate(2 * KNOWN_KEYS.get());
            }
            _ => {}
        }
    }

    /// Moves the edits of the left side to the front, and returns their number. Each side keeps its
    /// order. `pairs` has their keys.
    pub(super) fn partition(mut self, edits: &mut [Edit<'a>], pairs: &LentPairs<'_>) -> usize {
        let (mut middle, mut moved, mut heads) = (0, Vec::new(), self.heads());
        // The SDK flushes a store in key order, and then nothing need be moved.
        let mut is_sorted = true;
        for position in 0..edits.len() {
            if let Some(ahead) = edits.get(position + PRELOAD_AHEAD)
                && heads.contains(&ahead.head)
            {
                pairs.preload_write(ahead.write);
            }
            let edit = edits[position];
            let mut goes_left = edit.head < *heads.start();
            if heads.contains(&edit.head) {
                goes_left = self.goes_left(&edit);
                heads = self.heads();
            }
            if goes_left {
                if is_sorted && middle < position {
                    simulation::note("split of unsorted changes");
                    moved.reserve(edits.len() - middle);
                    moved.extend_from_slice(&edits[middle..position]);
                    is_sorted = false;
                }
                (edits[middle], middle) = (edit, middle + 1);
            } else if !is_sorted {
                moved.push(edit);
            }
        }
        if !is_sorted {
            edits[middle..].copy_from_slice(&moved);
        }
        middle
    }
}
