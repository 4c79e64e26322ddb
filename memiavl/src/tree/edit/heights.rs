//! The height of a subtree from edit to edit, which tells whether the branch above it would rotate.

pub(super) struct Heights {
    first: u8,
    /// Each other height, with the address of the write that gave it. `None` once it has been emptied.
    changes: Option<Vec<(usize, u8)>>,
}

impl Heights {
    pub(super) fn new(first: u8) -> Self {
        Self { first, changes: Some(Vec::new()) }
    }

    /// Notes the height after the write at `address`; `None` for an empty subtree.
    #[inline]
    pub(super) fn note(&mut self, address: usize, height: Option<u8>) {
        let (Some(changes), Some(height)) = (&mut self.changes, height) else {
            self.changes = None;
            return;
        };
        if height != changes.last().map_or(self.first, |&(_, last)| last) {
            changes.push((address, height));
        }
    }

    /// Those of a branch above the two, if it would have stayed in place all the time.
    pub(super) fn above(left: &Self, right: &Self) -> Option<Self> {
        let mut changes = Vec::new();
        for (side, heights) in [left, right].into_iter().enumerate() {
            changes
                .extend(heights.changes.as_ref()?.iter().map(|&(at, height)| (at, side, height)));
        }
        changes.sort_by_key(|&(address, ..)| address);
        let of_branch = |[left, right]: [u8; 2]| {
            (left.abs_diff(right) < 2).then_some(left.max(right).saturating_add(1))
        };
        let mut children = [left.first, right.first];
        let mut branch = Self::new(of_branch(children)?);
        for (address, side, height) in changes {
            children[side] = height;
            branch.note(address, Some(of_branch(children)?));
        }
        Some(branch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heights(first: u8, changes: &[(usize, Option<u8>)]) -> Heights {
        let mut heights = Heights::new(first);
        changes.iter().for_each(|&(address, height)| heights.note(address, height));
        heights
    }

    #[test]
    fn branch_stays_only_if_its_sides_are_in_balance_at_every_moment() {
        let left = heights(3, &[(10, Some(4)), (30, Some(5))]);
        let in_time = Heights::above(&left, &heights(3, &[(20, Some(4))])).unwrap();
        assert_eq!((in_time.first, in_time.changes), (4, Some(vec![(10, 5), (30, 6)])));
        assert!(Heights::above(&left, &heights(3, &[(40, Some(4))])).is_none());
        let refilled = heights(0, &[(1, None), (2, Some(0))]);
        assert!(Heights::above(&heights(0, &[]), &refilled).is_none());
    }
}
