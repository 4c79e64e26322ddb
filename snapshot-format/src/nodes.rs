//! The nodes of a tree in post-order: as an import hands them over, and as the log keeps them.

use crate::wire::{put_uvarint, take_bytes, take_uvarint};

/// One node of a node stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StreamNode<'a> {
    /// A leaf, or a branch above the last two subtrees.
    #[allow(missing_docs)]
    New { height: u64, version: u64, key: &'a [u8], value: &'a [u8] },
    /// The subtree of the version before that has `size` leaves, and `key` among them.
    #[allow(missing_docs)]
    Kept { size: u64, key: &'a [u8] },
}

impl<'a> StreamNode<'a> {
    /// Takes a node off the front of `input`, or nothing if it is cut short.
    #[inline]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *input;
        let (kind, number) = (take_uvarint(&mut rest)?, take_uvarint(&mut rest)?);
        let key = take_bytes(&mut rest)?;
        let node = match kind.checked_sub(1) {
            None => Self::Kept { size: number, key },
            Some(0) => Self::New { height: 0, version: number, key, value: take_bytes(&mut rest)? },
            Some(height) => Self::New { height, version: number, key, value: &[] },
        };
        *input = rest;
        Some(node)
    }
}

/// One step of a shape, which builds a tree from the one before it and from a block's sets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// A leaf of this version, for the next set.
    Leaf(u32),
    /// A branch of this version, above the last two subtrees.
    Branch(u32),
    /// The subtree of the old tree that has its next so many leaves.
    Keep(u32),
    /// Passes over so many leaves of the old tree.
    Skip(u32),
}

impl Step {
    /// Appends it to a shape.
    pub fn put(self, shape: &mut Vec<u8>) {
        let (number, kind) = match self {
            Self::Leaf(version) => (version, 0),
            Self::Branch(version) => (version, 1),
            Self::Keep(size) => (size, 2),
            Self::Skip(count) => (count, 3),
        };
        put_uvarint(shape, u64::from(number) << 2 | kind);
    }

    /// Takes a step off the front of `shape`; `None` if there is no valid one.
    pub fn take(shape: &mut &[u8]) -> Option<Self> {
        let packed = take_uvarint(shape)?;
        let number = u32::try_from(packed >> 2).ok()?;
        Some(match packed & 3 {
            0 => Self::Leaf(number),
            1 => Self::Branch(number),
            2 => Self::Keep(number),
            _ => Self::Skip(number),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn step_takes_32_bits_and_no_more() {
        for step in [Step::Leaf, Step::Branch, Step::Keep, Step::Skip].map(|step| step(u32::MAX)) {
            let mut shape = Vec::new();
            step.put(&mut shape);
            assert_eq!(Step::take(&mut &shape[..]), Some(step));
        }
        let mut shape = Vec::new();
        put_uvarint(&mut shape, 1 << 34);
        assert_eq!(Step::take(&mut &shape[..]), None);
    }
}
